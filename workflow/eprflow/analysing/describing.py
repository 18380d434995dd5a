"""A survey in words, as `eprflow inspect` prints it."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from eprflow.analysing.survey import Contents, Survey
from eprflow.checks import observed
from eprflow.console.display import printable
from eprflow.estimates import Estimate, Rows, with_error
from eprflow.estimators import WORDS
from eprflow.physics.geometry import AXES

WIDTH, LABEL = 118, 13  # characters
MOST_NAMED = 8  # channels
HOLDINGS = {"x": "positions", "g": "orientations", "p": "velocities", "force": "forces", "torque": "torques"}
TILTS = ("xy", "xz", "yz")
HOOMD_FORCES = (
    "HOOMD:  logger = hoomd.logging.Logger()",
    "        for force in integrator.forces: logger.add(force, quantities=['forces', 'torques'])",
    "        hoomd.write.GSD(hoomd.trigger.Periodic(1000), 'run.gsd', dynamic=['property'], logger=logger)",
)
HOOMD_VELOCITIES = "HOOMD:  hoomd.write.GSD(hoomd.trigger.Periodic(100), 'run.gsd', dynamic=['property', 'momentum'])"


def _particles(contents: Contents) -> str:
    trajectory = contents.trajectory
    bonds = f", joined by {trajectory.sizes['bond']:,} bonds" if "bond" in trajectory.sizes else ""
    if trajectory.attrs.get("has_gaps"):
        return f"{contents.typical_count:,.0f} in a typical frame{bonds}; they come and go"
    return f"{trajectory.sizes['particle']:,}{bonds}"


def _species(attributes: Mapping[str, Any]) -> str:
    types = ", ".join(f"type {entry['type']} ({entry['share']:.0%})" for entry in attributes.get("species", ()))
    radii = attributes.get("radius_range")
    return (types or "one") + (f"; radii from {radii[0]:.3g} to {radii[1]:.3g}" if radii else "")


def _geometry(attributes: Mapping[str, Any]) -> str:
    dimension, sides = len(attributes["box"]), " × ".join(f"{side:.4g}" for side in attributes["box"])
    if attributes.get("open_view"):
        return f"{dimension}D, with no box: a field of view of {sides}"
    tilts = [f"{name} = {tilt:.4g}" for name, tilt in zip(TILTS, attributes.get("tilt", ()), strict=False)]
    tilted = f", tilted by {', '.join(tilts)}" if tilts else ""
    boundary = f"with walls: {', '.join(attributes['walls'])}" if attributes.get("walls") else "periodic"
    return f"{dimension}D, in a box of {sides}{tilted}, {boundary}"


def _frames(surveyed: Survey) -> str:
    trajectory = surveyed.contents.trajectory
    replicas, lags = trajectory.sizes["replica"], np.diff(trajectory["time"].values)
    count = f"{trajectory.sizes['frame']:,}" + (f" in each of {replicas} runs" if replicas > 1 else "")
    unit = "" if surveyed.request.states("data.dt") else " (in the file's time, steps or frames; --dt sets the unit)"
    return count + (f", {np.median(lags):.4g} apart{unit}" if lags.size else "")


def _diffusion(contents: Contents, measured: Rows) -> Iterator[str]:
    for variable, kind in (("x", "translational"), ("g", "rotational")):
        first, second = (measured.get(f"step_noise_{variable}{lag}") for lag in ("", "_lag2"))
        if first:
            over_two = f", and {with_error(second)} over two frames" if second else ""
            yield f"the {kind} diffusion coefficient is {with_error(first)}{over_two}"
        elif variable in contents.trajectory:
            yield f"the frames are too far apart or too few to give the {kind} diffusion coefficient"


def _estimators(surveyed: Survey) -> Iterator[str]:
    chosen = surveyed.choice.estimator
    yield f"{WORDS[chosen]}: chosen" if chosen else "the data support none"
    for name, objection in surveyed.choice.passed_over.items():
        yield f"{WORDS[name]}: {f'no, because {objection}' if objection else 'supported too'}"


def _inferences(surveyed: Survey) -> Iterator[str]:
    for key, (value, reason) in surveyed.inferred.items():
        if key.startswith(("data.", "system.", "model.refine")):
            value = " ".join(value) if isinstance(value, list | tuple) else value
            yield f"{key} = {value:.4g} ({reason})" if isinstance(value, float) else f"{key} = {value} ({reason})"


def _notes(surveyed: Survey, measured: Rows) -> Iterator[str]:
    yield from surveyed.contents.notes
    if surveyed.choice.estimator == "increments":
        rows = measured | {"evidence_increments": Estimate(1, 0)}
        for check in (observed.localisation, observed.common_drift):
            if finding := check.finding(rows, surveyed.request.typed.checks):
                yield f"{check.reason}: {finding}"


def _what_to_record(surveyed: Survey) -> Iterator[str]:
    trajectory, estimator = surveyed.contents.trajectory, surveyed.choice.estimator
    axes = AXES[: trajectory.sizes["axis"]]

    def columns(*prefixes: str) -> str:
        return " ".join(prefix + axis for prefix in prefixes for axis in axes)

    lammps = f"LAMMPS: dump frames all custom 1000 run.lammpstrj id type {columns('', 'mu')}"
    if estimator == "velocities":
        yield "keep the frame interval well below the time in which friction stops a particle, so that it can be tested"
        yield from (f"{lammps} {columns('v')}", HOOMD_VELOCITIES)
        return
    if estimator != "recorded" or "torque" not in trajectory:
        yield "record all forces and torques, propulsion included: they give the whole EPR at any frame interval"
        yield f"with inertia, record the velocities too ({columns('v')})"
        yield from (f"{lammps} {columns('f')} {columns('tq') if 'z' in axes else 'tqz'}", *HOOMD_FORCES)
    if trajectory.attrs.get("open_view"):
        yield "in an experiment, track the body's orientation, and keep each step well below a radius"


def section(label: str, lines: list[str]) -> Iterator[str]:
    """Yield the lines, wrapped and indented, with the label before the first."""
    for number, line in enumerate(lines):
        yield textwrap.fill(
            printable(line),
            WIDTH,
            initial_indent=("" if number else label).ljust(LABEL),
            subsequent_indent=" " * (LABEL + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )


def describe(surveyed: Survey, advice: bool = True) -> str:
    """Say what the data hold and what was inferred. `advice` adds the measured D, and what to record next time."""
    contents, attributes = surveyed.contents, surveyed.contents.trajectory.attrs
    if surveyed.measurements is None:
        names = attributes["channels"]
        listed = ", ".join(names[:MOST_NAMED]) + (", …" if len(names) > MOST_NAMED else "")
        sections = {"channels": [f"{len(names):,}: {listed}"], "frames": [_frames(surveyed)]}
        sections |= {"inferred": list(_inferences(surveyed)), "note": contents.notes}
    else:
        measured = surveyed.measurements.diffusion if advice else {}
        sections = {
            "particles": [_particles(contents)],
            "species": [_species(attributes)],
            "geometry": [_geometry(attributes)],
            "frames": [_frames(surveyed)],
            "holds": [", ".join(words for name, words in HOLDINGS.items() if name in contents.trajectory)],
            "diffusion": list(_diffusion(contents, measured)) if advice else [],
            "estimator": list(_estimators(surveyed)),
            "inferred": list(_inferences(surveyed)),
            "note": list(_notes(surveyed, measured)),
            "next time": list(_what_to_record(surveyed)) if advice else [],
        }
    return "\n".join(line for label, lines in sections.items() for line in section(label, lines))
