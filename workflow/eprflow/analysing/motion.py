"""What the steps show, in words: the diffusion coefficients, the camera's noise and blur, and a common drift."""

import math
from collections.abc import Iterator

import xarray as xr

from eprflow.analysing.inference import CLOSE, Measurements
from eprflow.analysing.source import Units, is_simulated
from eprflow.checks import observed
from eprflow.estimates import DETECTED, Estimate, with_error
from eprflow.estimators.diffusion import StepStatistics, measure_channels, measure_translation, measure_turning
from eprflow.estimators.increments import can_be_followed
from eprflow.storage import trajectories

MOST_CHANNELS = 3  # of a time series, up to which each gets its diffusion coefficient
UNEXPLAINED = "successive steps are related in a way that noise, blur, drift, swimming and a trap do not explain"
FILTERED = (
    "each step is spread over a few frames, as by a slow detector, smoothing or inertia."
    " D allows for that, but noise and blur cannot be measured"
)
FEW_SWIMMERS = 3  # so many may well keep to one direction by chance


def _area_rate(units: Units) -> str:
    return units.rate(f"{units.length}²" if units.length else "")


def _no_diffusion(fit: StepStatistics, symbol: str, unit: str, step_unit: str) -> str | None:
    """Say why the steps give no diffusion coefficient, if they give none. `step_unit` is that of one step."""
    motion, steps, measured = ("turning", "turns", "angles") if symbol == "D_r" else ("motion", "steps", "positions")
    if fit.is_smooth:
        return f"there is no {symbol}, because the {motion} is smooth: successive {steps} are nearly the same"
    if not fit.mean_square:
        return f"there is no {symbol}, because the {steps} never vary"
    if fit.shows_diffusion:
        return None
    words = f"there is no clear {symbol} ({with_error(fit.diffusion)}{unit})"
    if fit.is_rough:
        return f"{words}: {UNEXPLAINED}"
    if fit.offset.value > DETECTED * fit.offset.stderr:
        jitter = f"{math.sqrt(fit.offset.value):.2g}{step_unit}"
        return f"{words}: the {measured} jitter by {jitter} from frame to frame, which hides it"
    return f"{words}: the frames are too few to tell it from zero"


def _noise_and_blur(fit: StepStatistics, length: str, is_filmed: bool) -> Iterator[str]:
    """Say what the offset σ² − 2RDτ tells of its two parts. Each hides the other, so it gives only limits."""
    offset, error = fit.offset
    most_noise = f"{math.sqrt(max(offset + 2 * error + fit.most_blur, 0)):.2g}{length}"
    if offset > DETECTED * error:
        noise = with_error(Estimate(math.sqrt(offset), error / (2 * math.sqrt(offset)))) + length
        if is_filmed:
            yield f"localisation noise outweighs motion blur: it is at least {noise}, and at most {most_noise}"
        else:
            yield f"steps tend to reverse, as with collisions, or with a localisation noise of {noise}"
    elif offset < -DETECTED * error - (fit.most_blur if is_filmed else 0):
        yield "consecutive steps are alike, as with swimming, inertia or smoothing, so D may be more than thermal noise"
    elif offset < -DETECTED * error:
        exposure = with_error(Estimate(min(-offset / fit.most_blur, 1), error / fit.most_blur))
        yield f"motion blur outweighs localisation noise: the exposure is at least {exposure} of the frame interval"
    elif is_filmed:
        yield f"localisation noise and motion blur are too small to see, or cancel; the noise is at most {most_noise}"


def _from_steps(fit: StepStatistics, units: Units, is_filmed: bool) -> Iterator[str]:
    if why_none := _no_diffusion(fit, "D", _area_rate(units), units.of_length):
        yield why_none
        return
    yield f"the diffusion coefficient is D = {with_error(fit.diffusion)}{_area_rate(units)}"
    if fit.is_filtered:
        yield FILTERED
    elif fit.is_rough:
        yield f"noise and blur cannot be measured: {UNEXPLAINED}"
    else:
        yield from _noise_and_blur(fit, units.of_length, is_filmed)
    if fit.mostly_lasts and is_filmed and not fit.is_filtered:
        yield "D leaves out a lasting velocity, which is most of each step. If that comes from smoothing, D is too low"


def _of_a_simulation(data: Measurements, name: str) -> Estimate | None:
    """Return the row `name`, which contacts do not hold back, if it is the same at lags of one and two frames."""
    first, second = data.diffusion.get(name), data.diffusion.get(f"{name}_lag2")
    if first is None or second is None or f"{name}_hindered" in data.diffusion or not is_simulated(data.trajectory):
        return None
    return first if abs(first.value - second.value) < 2 * max(first.stderr, second.stderr) else None


def _translation(data: Measurements, units: Units) -> Iterator[str]:
    is_filmed = not is_simulated(data.trajectory)
    if data.steps is not None and not can_be_followed(data.system, data.steps):
        yield "the frames are too far apart to give the diffusion coefficient D"
    elif of_groups := _of_a_simulation(data, "step_noise_x"):
        yield f"the diffusion coefficient is D = {with_error(of_groups)}{_area_rate(units)}"
    elif fit := measure_translation(data.system, data.trajectory):
        yield from _from_steps(fit, units, is_filmed)
    elif single := data.diffusion.get("step_noise_x"):
        yield f"single steps give D = {with_error(single)}{_area_rate(units)}, with any noise, blur and swimming in it"
    else:
        yield "the frames are too few to give the diffusion coefficient D"


def _rotation(data: Measurements, units: Units) -> Iterator[str]:
    unit, from_decay = units.rate(""), data.diffusion.get("step_noise_g")
    needs_a_fit = data.kind == "abp" and not _of_a_simulation(data, "step_noise_g")
    fit = measure_turning(data.system, data.trajectory) if needs_a_fit else None
    name = "rotational diffusion coefficient is D_r" if data.kind == "abp" else "rate at which g decays is γ"
    if fit and (why_none := _no_diffusion(fit, "D_r", unit, " rad")):
        yield why_none
    elif fit:
        offset, error = fit.offset
        is_noisy = offset > DETECTED * error and not fit.is_filtered
        noise = f"; the angles have a noise of at least {math.sqrt(offset):.2g} rad" if is_noisy else ""
        yield f"the {name} = {with_error(fit.diffusion)}{unit}{noise}"
    elif from_decay:
        is_far = from_decay.value * trajectories.usual_lag(data.trajectory) > CLOSE
        caveat = "; at this frame interval, some of any swimming passes for D" if is_far else ""
        yield f"the {name} = {with_error(from_decay)}{unit}{caveat}"
    else:
        yield "the frames are too far apart or too few to give the rotational diffusion coefficient D_r"


def diffusion_of_particles(data: Measurements) -> Iterator[str]:
    """Yield one value of D with what is known of noise and blur, and one of D_r; or else why there is none."""
    units = Units.of(data.trajectory)
    yield from _translation(data, units)
    if "g" in data.trajectory:
        yield from _rotation(data, units)


def diffusion_of_channels(trajectory: xr.Dataset) -> Iterator[str]:
    """Yield the same for each channel of a short list, as if it were a coordinate of a bead."""
    attributes = trajectory.attrs
    if len(attributes["channels"]) > MOST_CHANNELS:
        return
    for axis, fit in enumerate(measure_channels(trajectories.system_of(trajectory), trajectory)):
        if fit and axis not in attributes["velocities"]:
            units = Units.of(trajectory)
            units = units._replace(length="rad") if axis in attributes["angles"] else units
            yield f"{attributes['channels'][axis]}: {'; '.join(_from_steps(fit, units, is_filmed=True))}"


def common_drift(data: Measurements, typical_count: float) -> Iterator[str]:
    """Yield a warning if the particles share a velocity. A frame holds `typical_count` of them."""
    if not observed.common_drift.finding(data.diffusion, data.request.typed.checks):
        return
    units = Units.of(data.trajectory)
    speed = with_error(data.diffusion["common_drift"]) + units.rate(units.length)
    who = "the particle drifts" if round(typical_count) <= 1 else "the particles drift together"
    doubt = " Swimming in one direction throughout would look the same." if typical_count <= FEW_SWIMMERS else ""
    yield (
        f"{observed.common_drift.reason}: {who} at the speed {speed}, which alone is irreversible.{doubt}"
        f" {observed.common_drift.remedy.capitalize()}"
    )
