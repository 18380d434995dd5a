"""The friction and the temperature that go with recorded velocities."""

import numpy as np

from eprflow.analysing.contents import Inferences, Inferred
from eprflow.analysing.measuring import Measurements, Rows, Unsupported, differs, measured
from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.estimators.assumptions import tracking


def _coasting(data: Measurements, rows: Rows, variance: float) -> tuple[float, str]:
    """The time mμ over which friction stops a particle, and where it came from."""
    noise, friction = rows.get("step_noise_p"), rows.get("friction_ratio")
    if mobility := data.stated("mobility"):
        return (data.stated("mass") or 1.0) * mobility, "stated"
    if eps := data.stated("eps"):
        return eps / variance, "ε over the kinetic temperature"
    if noise is None:
        raise Unsupported("the frames are too far apart to measure the friction; state system.mobility")
    if friction and friction.value > SIGNIFICANT * friction.stderr and differs(noise, variance * friction.value):
        return 1 / friction.value, "measured from the decay of momentum"
    return variance / noise.value, "measured from the noise in the velocities"


def inertia(data: Measurements) -> Inferences:
    """Of the temperatures that the frames allow, the kinetic one gives the lowest bound."""
    found = {"system.mass": Inferred(1.0, "only its product with the mobility matters")}
    if data.stated("mobility") and data.stated("eps"):
        return found
    if "p" not in data.trajectory or data.single is None:
        raise Unsupported("friction and temperature need velocities in two frames; or state system.mobility and eps")
    variance = float(np.mean(data.single.vectors["p_before"] ** 2))
    rows = tracking.measure(data.contents.system(evidence="velocities", mass=1.0), data.trajectory)
    coasting, how = _coasting(data, rows, variance)
    found["system.mobility"] = Inferred(coasting / (data.stated("mass") or 1.0), how)
    found["system.eps"] = Inferred(variance * coasting, "the mobility times the kinetic temperature")
    noise = rows.get("step_noise_p")
    if noise and "step_noise_p_hindered" not in rows and differs(noise, variance / coasting):
        found["system.eps"] = measured(Estimate(*(coasting**2 * part for part in noise)), "from the noise")
    return found


def velocities(data: Measurements) -> Inferences:
    if "p" not in data.trajectory:
        raise Unsupported("the file records no velocities")
    data.require_every_particle()
    if not (data.coasts or data.stated("mass") or data.stated("evidence")):
        raise Unsupported("the steps do not follow the velocities; if there is inertia, state system.mass")
    return inertia(data) | data.rotation()
