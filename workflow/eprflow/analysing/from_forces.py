"""The mobility and the noise that go with recorded forces."""

import dataclasses

import numpy as np

from eprflow.analysing.contents import Inferences, Inferred
from eprflow.analysing.measuring import Measurements, Unsupported, measured
from eprflow.checks import observed
from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.estimators.assumptions import recorded_forces, tracking
from eprflow.physics.observed import Observed

PRECISE = 0.05  # the relative error up to which a measurement is preferred to the next way of getting it
ROUNDING = 1e-3  # of the typical force: what printing may leave of pair forces that cancel


def _is_precise(estimate: Estimate) -> bool:
    return 0 < estimate.stderr < PRECISE * estimate.value


def _temperature(data: Measurements, system: Observed) -> Estimate | None:
    """Times the system's mobility, and over its ε."""
    return next(filter(_is_precise, recorded_forces.thermometers(system, data.trajectory)), None)


def _friction(data: Measurements, unit: Observed) -> Estimate | None:
    friction, single = recorded_forces.motion(unit, data.trajectory).get("motion_ratio"), data.single
    if friction and single:
        typical = np.std(single.middle("drift")) / np.std(single.vectors["step"] / single.lag[:, None])
        if friction.value <= SIGNIFICANT * friction.stderr + ROUNDING * typical:
            raise Unsupported("the recorded forces leave out the propulsion")
    return friction


def _shows_the_noise(data: Measurements) -> bool:
    return data.sample is not None and tracking.resolves_the_drift(*data.sample)


def _mobility(data: Measurements, unit: Observed) -> Inferred:
    if (friction := _friction(data, unit)) and _is_precise(friction):
        return measured(Estimate(1 / friction.value, friction.stderr / friction.value**2), "from the motion")
    steps = data.steps.get("step_noise_x") if _shows_the_noise(data) else None
    if (eps := data.stated("eps") or (steps and steps.value)) and (temperature := _temperature(data, unit)):
        return Inferred(eps / temperature.value, "ε over the temperature that the forces balance")
    return Inferred(1.0, "assumed, as the frames do not show it; the EPR is in proportion")


def _time_step(data: Measurements, system: Observed) -> float:
    """The Brownian integrators of LAMMPS and HOOMD are Euler's. A stated ε can show that another was used."""
    if (stated := data.stated("time_step")) is not None:
        return stated
    time_step, eps = data.trajectory.attrs.get("step_of_the_file", 0.0), data.stated("eps")
    if not (time_step and eps):
        return time_step
    exact, stepped = (_temperature(data, dataclasses.replace(system, time_step=own)) for own in (0.0, time_step))
    if exact and stepped and abs(exact.value - eps) + 2 * exact.stderr < abs(stepped.value - eps):
        return 0.0
    return time_step


def _eps(data: Measurements, system: Observed) -> Inferences:
    if data.stated("eps"):
        return {}
    if not (eps := _temperature(data, system)) and not _shows_the_noise(data):
        raise Unsupported("neither the forces nor the steps give the noise precisely; state system.eps")
    found = {"system.eps": measured(eps, "by force balance")} if eps else data.eps()
    if not (data.stated("mobility") or data.stated("evidence")):  # else it is for the verdict to object
        rows = recorded_forces.temperature(dataclasses.replace(system, eps=found["system.eps"].value), data.trajectory)
        if why := data.contradiction(rows, observed.wrong_drift):
            raise Unsupported(f"the recorded forces are not all there are: {why}")
    return found


def recorded(data: Measurements) -> Inferences:
    if "force" not in data.trajectory:
        raise Unsupported("the file records no forces")
    data.require_every_particle()
    if data.coasts or data.stated("mass"):
        raise Unsupported("the particles have inertia")
    if data.stated("eps") == 0:
        raise Unsupported("they need thermal noise")
    unit = data.contents.system(evidence="recorded", gamma=0.0)
    found = {"system.mobility": _mobility(data, unit)}
    system = dataclasses.replace(unit, mobility=data.stated("mobility") or found["system.mobility"].value)
    if time_step := _time_step(data, system):
        found["system.time_step"] = Inferred(time_step, "taken for Euler's, whose heating of contacts is allowed for")
    return found | _eps(data, dataclasses.replace(system, time_step=time_step)) | data.rotation()
