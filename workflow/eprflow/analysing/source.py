"""Where the data come from: the program, its units, and what its user could record next time."""

from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from eprflow.estimators.units import COUNTED, time_unit_of, unit_name
from eprflow.physics.geometry import AXES

LAMMPS, HOOMD = "LAMMPS", "HOOMD-blue"
HOOMD_FORCES = (
    "HOOMD:  logger = hoomd.logging.Logger()",
    "        for force in integrator.forces: logger.add(force, quantities=['forces', 'torques'])",
    "        hoomd.write.GSD(hoomd.trigger.Periodic(1000), 'run.gsd', dynamic=['property'], logger=logger)",
)
HOOMD_VELOCITIES = "HOOMD:  hoomd.write.GSD(hoomd.trigger.Periodic(100), 'run.gsd', dynamic=['property', 'momentum'])"
SHORT_TRACK = 20  # frames


class Units(NamedTuple):
    """The file's units of length and of time. One that is not known is empty."""

    length: str
    time: str

    @classmethod
    def of(cls, trajectory: xr.Dataset) -> "Units":
        return cls(unit_name(trajectory.attrs.get("length_unit", "")), time_unit_of(trajectory.attrs))

    @property
    def of_length(self) -> str:
        """What follows the number in a length."""
        return f" {self.length}" if self.length else ""

    def rate(self, numerator: str) -> str:
        """Return what follows the number in a rate, as " µm²/s" for "µm²". Either unit may be unknown."""
        if numerator:
            return f" {numerator}/{self.time}" if self.time else f" {numerator} per unit of time"
        return f" per {self.time}" if self.time else ""

    def in_words(self, has_lengths: bool, states_dt: bool) -> Iterator[str]:
        if has_lengths:
            yield f"lengths are in {self.length}" if self.length else "the file names no unit of length"
        if self.time in COUNTED:
            yield f"the unit of time is one {self.time}, so rates are per {self.time}; --dt gives the time of one"
        elif self.time:
            yield f"times are in {self.time}"
        else:
            yield "times are in the unit of --dt" if states_dt else "the file gives times, but does not name their unit"


def is_simulated(trajectory: xr.Dataset) -> bool:
    """Return whether the data hold what no tracker writes: a box, forces or a count of timesteps."""
    attributes = trajectory.attrs
    has_box = "box" in attributes and not attributes.get("open_view")
    is_from_a_simulator = attributes.get("program") in (LAMMPS, HOOMD) or attributes.get("time_unit_is_timestep")
    return bool(has_box or is_from_a_simulator or "force" in trajectory)


def advice_for_a_simulation(trajectory: xr.Dataset, estimator: str | None) -> Iterator[str]:
    """Yield what to record next time, with the commands for the program that wrote the file."""
    axes, program = AXES[: trajectory.sizes["axis"]], trajectory.attrs.get("program")

    def columns(*prefixes: str) -> str:
        return " ".join(prefix + axis for prefix in prefixes for axis in axes)

    dump = f"LAMMPS: dump frames all custom 1000 run.lammpstrj id type {columns('', 'mu')}"
    if estimator == "velocities":
        yield "keep the frame interval well below the time in which friction stops a particle, so that it can be tested"
        yield from {LAMMPS: [f"{dump} {columns('v')}"], HOOMD: [HOOMD_VELOCITIES]}.get(str(program), [])
    elif estimator != "recorded" or "torque" not in trajectory:
        yield "record all forces and torques, propulsion included: they give the whole EPR at any frame interval"
        yield f"with inertia, record the velocities too ({columns('v')})"
        with_forces = f"{dump} {columns('f')} {columns('tq') if 'z' in axes else 'tqz'}"
        yield from {LAMMPS: [with_forces], HOOMD: list(HOOMD_FORCES)}.get(str(program), [])


def advice_for_an_experiment(trajectory: xr.Dataset, typical_track: float) -> Iterator[str]:
    """Yield what would raise the bound in the next movie. A typical track lasts for `typical_track` frames."""
    if "g" not in trajectory:
        yield "if the particles have a head or an axis of propulsion, track it from their shape, not from their motion"
    if typical_track < SHORT_TRACK:
        yield "the tracks are short: a higher frame rate or a more dilute sample lets the tracker link them for longer"
    yield "keep each step well below a particle's size, and the exposure well below the time between frames"
    yield "export the positions as they were detected, without smoothing or interpolation"
