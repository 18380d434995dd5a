"""Choosing the best estimator that the data support, and measuring the parameters that it needs.

Each estimator has a function of its name here, which returns keys of the config or raises `Unsupported`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from eprflow.analysing.request import RATE_KEYS, Inferences, Inferred, Request
from eprflow.checks import assumptions, observed
from eprflow.checks.base import Check, by_species
from eprflow.errors import EprflowError
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, with_error
from eprflow.estimators.free_rotation import decay_factor, measure_rotation
from eprflow.estimators.increments import (
    FEWEST_STEPS,
    can_be_followed,
    fit_diffusion,
    measure_steps,
    resolves_the_drift,
)
from eprflow.estimators.recorded import measure_motion, measure_temperature, temperature_ratios
from eprflow.estimators.sampling import Steps, steps_of_particles, steps_with_groups
from eprflow.physics.observed import Observed
from eprflow.storage import trajectories

BALLISTIC = 0.9  # the correlation of steps with velocities, from which on particles count as having inertia
CLOSE = 0.5  # the frame interval over the time in which g decorrelates, up to which increments beat free rotation
DIFFERENT = 0.1  # the share by which a measurement must differ from a value, and significantly, to replace it
PRECISE = 0.05  # the relative error up to which a measurement is preferred to the next way of getting the value
ROUNDING = 1e-3  # the share of the typical force that a file's few digits may leave of pair forces that cancel


class Unsupported(Exception):
    """The data cannot serve an estimator. The message says why."""


class Choice(NamedTuple):
    estimator: str | None  # the value of `system.evidence`, or None if the data support no estimator
    inferred: Inferences
    passed_over: dict[str, str]  # the other estimators, each with the reason why it is unsupported, if it is


def unit_system(trajectory: xr.Dataset, **attributes: Any) -> Observed:
    """Return the data's system with diffusion coefficients of 1, so that ratios to them are the measured values."""
    ones = {"eps": 1.0, "gamma": 1.0, "force": "unknown"}
    system = trajectories.system_of(trajectory.assign_attrs(ones | attributes))
    assert isinstance(system, Observed)
    return system


class Measurements:
    """The data and what the user states of them, with the measurements that several estimators share."""

    def __init__(self, trajectory: xr.Dataset, request: Request) -> None:
        self.trajectory, self.request, self.stated = trajectory, request, request.system
        self.system, self.kind = unit_system(trajectory), trajectory.attrs["system"]
        self.stated_rate = self.stated("gamma") or self.stated("rotational_diffusion")
        self.states_a_force = self.stated("force") not in (None, "unknown")
        self.notes: list[str] = []  # for the user

    @functools.cached_property
    def steps(self) -> Steps | None:
        return steps_of_particles(self.system, self.trajectory)

    @functools.cached_property
    def diffusion(self) -> Rows:
        """The rows `step_noise_<variable>`, which here are the diffusion coefficients themselves."""
        return measure_steps(self.system, self.trajectory)

    @functools.cached_property
    def rotation(self) -> Rows:
        return measure_rotation(self.system, self.trajectory)

    @functools.cached_property
    def steps_show_diffusion(self) -> bool:
        """Whether the recorded forces change slowly enough not to pass for noise in the steps."""
        sample = steps_with_groups(self.system, self.trajectory)
        return sample is not None and resolves_the_drift(sample)

    @functools.cached_property
    def is_ballistic(self) -> bool:
        """Whether the steps follow the recorded velocities."""
        if "p" not in self.trajectory or self.steps is None:
            return False
        step, flight = self.steps.vectors["step"], self.steps.middle("p") * self.steps.lag[:, None]
        return bool(np.sum(step * flight) > BALLISTIC * np.linalg.norm(step) * np.linalg.norm(flight))

    def first_finding(self, rows: Rows, *checks: Check) -> str | None:
        limits = self.request.typed.checks
        findings = (check.finding(part, limits) for part in by_species(rows).values() for check in checks)
        return next(filter(None, findings), None)

    def require_every_particle(self) -> None:
        if self.trajectory.attrs.get("has_gaps"):
            raise Unsupported("particles come and go")


# ----- the diffusion coefficients


def _measured(estimate: Estimate, how: str) -> Inferred:
    return Inferred(estimate.value, f"measured {how}: {with_error(estimate)}")


def _differs(measured: Estimate, value: float) -> bool:
    return abs(measured.value - value) > max(DIFFERENT * value, SIGNIFICANT * measured.stderr)


def _at_zero_lag(rows: Rows) -> Rows:
    """Extrapolate each D that torques or contacts hold back to zero lag, since too low a D inflates the EPR."""
    extrapolated = dict(rows)
    for name, first in rows.items():
        stem, bracket, species = name.partition("[")
        second = rows.get(f"{stem}_lag2{bracket}{species}")
        is_hindered = stem == "step_noise_g" or f"{stem}_hindered{bracket}{species}" in rows
        if is_hindered and second and second.value < first.value:
            extrapolated[name] = Estimate(2 * first.value - second.value, 2 * first.stderr)
    return extrapolated


def _species_that_differ(rows: Rows, name: str, key: str, common: float) -> Inferences:
    """Give the key `key` to each species whose row `name` differs from the common value."""
    return {
        f"system.species.{species}.{key}": _measured(part[name], "for this species")
        for species, part in by_species(rows).items()
        if species and name in part and f"{name}_hindered" not in part and _differs(part[name], common)
    }


def _diffusion_from_steps(data: Measurements) -> Inferences:
    if data.stated("eps") is not None:
        return {}
    diffusion = _at_zero_lag(data.diffusion).get("step_noise_x")
    if diffusion is None or not diffusion.value > 0:
        raise Unsupported("the frames are too far apart or too few to give the diffusion coefficient; state system.eps")
    of_species = _species_that_differ(data.diffusion, "step_noise_x", "eps", diffusion.value)
    return {"system.eps": _measured(diffusion, "from the steps")} | of_species


def _species_that_never_turn(data: Measurements) -> Inferences:
    if data.kind not in RATE_KEYS or data.request.states("system.species"):
        return {}
    still = [species.name for species in data.system.species if species.gamma == 0]
    return {f"system.species.{name}.{RATE_KEYS[data.kind]}": Inferred(0, "it never turns") for name in still}


def _rotational_rate(data: Measurements, rows: Rows, name: str) -> Inferences:
    """Take D_r or γ from the row `name`. Without that row, g is an input of the model but has no part in the EPR."""
    still = _species_that_never_turn(data)
    rate = next((row for quantity, row in rows.items() if quantity.partition("[")[0] == name), None)
    if data.stated_rate or rate is None:
        return still
    key = RATE_KEYS[data.kind]
    of_species = _species_that_differ(rows, name, key, rate.value)
    return {f"system.{key}": _measured(rate, "from the turns")} | still | of_species


def _freely_rotating(data: Measurements) -> Inferences:
    if data.kind == "tracer":
        raise Unsupported("the file has no orientations")
    inferred = _rotational_rate(data, data.rotation, "rate_measured")
    if not (data.stated_rate or f"system.{RATE_KEYS[data.kind]}" in inferred):
        raise Unsupported("the orientations decorrelate within a frame; state system.rotational_diffusion")
    if finding := data.first_finding(data.rotation, assumptions.torques, assumptions.jumps):
        raise Unsupported(f"the particles do not turn freely: {finding}")
    for species, rows in by_species(data.rotation).items():
        if assumptions.chirality.finding(rows, data.request.typed.checks):
            key = f"system.species.{species}.chirality" if species else "system.chirality"
            inferred[key] = _measured(rows["chirality"], "from the turns")
    return inferred


def _rotation_if_known(data: Measurements) -> Inferences:
    """Infer the rotation that goes with recorded forces or velocities, or note that it is left out."""
    if data.trajectory.attrs.get("has_torques") and data.kind == "abp":
        return _rotational_rate(data, _at_zero_lag(data.diffusion), "step_noise_g")
    try:
        return _freely_rotating(data)
    except Unsupported as why:
        if data.kind != "tracer" and not data.stated_rate:
            data.notes.append(f"the orientational part of the EPR is left out, because {why}")
        return {}


# ----- recorded forces


def _is_precise(estimate: Estimate) -> bool:
    return 0 < estimate.stderr < PRECISE * estimate.value


def _balanced_diffusion(data: Measurements, system: Observed) -> Estimate | None:
    """Return the D that the forces balance at the system's mobility, if some test function gives it precisely."""
    return next(filter(_is_precise, temperature_ratios(system, data.trajectory)), None)


def _mobility(data: Measurements, unit: Observed) -> Inferred:
    friction = measure_motion(unit, data.trajectory).get("motion_ratio")
    if friction and data.steps:
        force_per_speed = np.std(data.steps.middle("drift")) / np.std(data.steps.vectors["step"].T / data.steps.lag)
        if friction.value <= SIGNIFICANT * friction.stderr + ROUNDING * force_per_speed:
            raise Unsupported("the recorded forces leave out the propulsion")
    if friction and _is_precise(friction):
        return _measured(Estimate(1 / friction.value, friction.stderr / friction.value**2), "from the motion")
    from_steps = data.diffusion.get("step_noise_x") if data.steps_show_diffusion else None
    diffusion = data.stated("eps") or (from_steps and from_steps.value)
    if diffusion and (temperature := _balanced_diffusion(data, unit)):
        return Inferred(diffusion / temperature.value, "D over the temperature that the forces balance")
    return Inferred(1.0, "assumed, as the frames do not show it; the EPR is proportional to it")


def _time_step(data: Measurements, system: Observed) -> float:
    """Return the step of the Euler integrator, which LAMMPS and HOOMD use, or 0 if a stated D fits better without."""
    if (stated := data.stated("time_step")) is not None:
        return stated
    time_step, diffusion = data.trajectory.attrs.get("step_of_the_file", 0.0), data.stated("eps")
    if not (time_step and diffusion):
        return time_step
    exact, euler = (_balanced_diffusion(data, dataclasses.replace(system, time_step=step)) for step in (0.0, time_step))
    if exact and euler and abs(exact.value - diffusion) + 2 * exact.stderr < abs(euler.value - diffusion):
        return 0.0
    return time_step


def _species_share_the_diffusion(data: Measurements, balance: Rows, diffusion: float) -> bool:
    """Return whether all species show this common D: bonded ones in their steps, and others in their force balance."""
    if data.system.bonds is not None:
        return not _species_that_differ(data.diffusion, "step_noise_x", "eps", diffusion)
    ratios = (rows["temperature_ratio"] for species, rows in by_species(balance).items() if species)
    return not any(_differs(ratio, 1) for ratio in ratios)


def _diffusion_from_forces(data: Measurements, system: Observed) -> Inferences:
    if data.stated("eps"):
        return {}
    if balanced := _balanced_diffusion(data, system):
        inferred = {"system.eps": _measured(balanced, "by force balance")}
    elif data.steps_show_diffusion:
        inferred = _diffusion_from_steps(data)
    else:
        raise Unsupported("neither the forces nor the steps give the diffusion coefficient precisely; state system.eps")
    if data.stated("evidence"):  # what the user insists on is left to the verdict
        return inferred
    diffusion = inferred["system.eps"].value
    rows = measure_temperature(dataclasses.replace(system, eps=diffusion), data.trajectory)
    takes_one_value = balanced and not data.request.states("system.species")
    if takes_one_value and not _species_share_the_diffusion(data, rows, diffusion):
        raise Unsupported("the species differ in their diffusion coefficients; state each one's eps")
    if not data.stated("mobility") and (finding := observed.wrong_drift.finding(rows, data.request.typed.checks)):
        raise Unsupported(f"the file does not record every force: {finding}")
    return inferred


def recorded(data: Measurements) -> Inferences:
    """Infer the mobility, the time step and the diffusion coefficients that go with recorded forces."""
    if "force" not in data.trajectory:
        raise Unsupported("the file records no forces")
    data.require_every_particle()
    if data.is_ballistic or data.stated("mass"):
        raise Unsupported("the particles have inertia")
    if data.stated("eps") == 0:
        raise Unsupported("system.eps is 0, and this estimator needs thermal noise")
    system = unit_system(data.trajectory, evidence="recorded", gamma=0.0)
    inferred = {"system.mobility": _mobility(data, system)}
    system = dataclasses.replace(system, mobility=data.stated("mobility") or inferred["system.mobility"].value)
    if time_step := _time_step(data, system):
        inferred["system.time_step"] = Inferred(time_step, "the file's; it corrects for Euler steps heating contacts")
    system = dataclasses.replace(system, time_step=time_step)
    return inferred | _diffusion_from_forces(data, system) | _rotation_if_known(data)


# ----- velocities


def _inertial_time(data: Measurements, rows: Rows, variance: float) -> Inferred:
    """Return the time mμ over which friction stops a particle. `variance` is that of a component of the velocity."""
    noise, friction = rows.get("step_noise_p"), rows.get("friction_ratio")
    if mobility := data.stated("mobility"):
        return Inferred((data.stated("mass") or 1.0) * mobility, "stated")
    if diffusion := data.stated("eps"):
        return Inferred(diffusion / variance, "D over the kinetic temperature")
    if noise is None or not noise.value > 0:
        raise Unsupported("the frames are too far apart to measure the friction; state system.mobility")
    if friction and friction.value > SIGNIFICANT * friction.stderr and _differs(noise, variance * friction.value):
        return Inferred(1 / friction.value, "measured from the decay of momentum")
    return Inferred(variance / noise.value, "measured from the noise in the velocities")


def _inertia(data: Measurements) -> Inferences:
    """Infer the friction and the temperature. The kinetic temperature is preferred, as it gives the lowest bound."""
    inferred = {"system.mass": Inferred(1.0, "only its product with the mobility matters")}
    if data.stated("mobility") and data.stated("eps"):
        return inferred
    if "p" not in data.trajectory or data.steps is None:
        raise Unsupported("measuring friction needs velocities in two frames; state system.mobility and system.eps")
    if np.array_equal(*data.steps.ends("p")):
        raise Unsupported("the velocities never change, so they show no friction; write them in every frame")
    variance = float(np.mean(data.steps.vectors["p_before"] ** 2))
    if not variance:
        raise Unsupported("the particles start at rest, so their velocities show no temperature; give more frames")
    rows = measure_steps(unit_system(data.trajectory, evidence="velocities", mass=1.0), data.trajectory)
    inertial_time, how = _inertial_time(data, rows, variance)
    inferred["system.mobility"] = Inferred(inertial_time / (data.stated("mass") or 1.0), how)
    inferred["system.eps"] = Inferred(variance * inertial_time, "the mobility times the kinetic temperature")
    noise = rows.get("step_noise_p")
    if noise and "step_noise_p_hindered" not in rows and _differs(noise, variance / inertial_time):
        diffusion = Estimate(*(inertial_time**2 * part for part in noise))
        inferred["system.eps"] = _measured(diffusion, "from the noise in the velocities")
    return inferred


def velocities(data: Measurements) -> Inferences:
    """Infer the friction, the temperature and the rotational rate that go with recorded velocities."""
    if "p" not in data.trajectory:
        raise Unsupported("the file records no velocities")
    data.require_every_particle()
    if not (data.is_ballistic or data.stated("mass") or data.stated("evidence")):
        raise Unsupported("the steps do not follow the velocities; if there is inertia, state system.mass")
    return _inertia(data) | _rotation_if_known(data)


# ----- the other estimators, and the choice


def force_law(data: Measurements) -> Inferences:
    """Infer the diffusion coefficients that go with a stated force law."""
    if not data.states_a_force:
        raise Unsupported("no system.force is stated")
    inferred = _inertia(data) if data.stated("mass") else _diffusion_from_steps(data)
    return inferred if data.kind == "tracer" else inferred | _rotational_rate(data, data.rotation, "rate_measured")


def increments(data: Measurements) -> Inferences:
    """Make sure that there are steps. They need no parameter."""
    if data.stated("mass"):
        raise Unsupported("system.mass is stated")
    if data.stated("eps") == 0 or data.stated("orientation_only") or data.request.states("training.resolution"):
        raise Unsupported("the stated keys ask for the orientational part of the EPR alone")
    if data.steps is None or len(data.steps.lag) < FEWEST_STEPS:
        raise Unsupported("too few particles are followed from one frame to the next")
    return _species_that_never_turn(data) if data.stated_rate else {}


def free_rotation(data: Measurements) -> Inferences:
    """Infer the rotational rate and the chirality, if there are no torques."""
    data.require_every_particle()
    if data.stated("mass"):
        raise Unsupported("system.mass is stated")
    if data.trajectory.attrs.get("open_view") and not data.stated("trap_stiffness"):
        raise Unsupported("the file has no box")
    return _freely_rotating(data)


def _frames_are_close(data: Measurements) -> bool:
    if data.steps is None or not can_be_followed(data.system, data.steps):
        return False
    if data.kind == "tracer":
        return True
    turning = fit_diffusion(data.system, data.system.variable("g"), data.steps)
    return turning is not None and decay_factor(data.system) * turning.ratio.value * data.steps.lag.mean() <= CLOSE


def choose(data: Measurements, tries_all: bool) -> Choice:
    """Take the stated estimator, or else the first that the data support. With `tries_all`, try the others too."""
    stated = data.stated("evidence") or ("force_law" if data.states_a_force else None)
    last = (increments, free_rotation) if _frames_are_close(data) else (free_rotation, increments)
    supported, objections = {}, {}
    for infer in (force_law, recorded, velocities, *last):
        name = infer.__name__
        try:
            supported[name], objections[name] = infer(data), ""
        except Unsupported as why:
            objections[name] = str(why)
        is_decided = name == stated if stated else bool(supported)
        if is_decided and not tries_all:
            break
    if stated and stated not in supported:
        raise EprflowError(f"system.evidence = {stated!r}: {objections[stated]}")
    if not (chosen := stated or next(iter(supported), None)):
        return Choice(None, {}, objections)
    del objections[chosen]
    key = {"system.evidence": Inferred(chosen, "the best estimator that the data support")}
    return Choice(chosen, supported[chosen] | key, objections)
