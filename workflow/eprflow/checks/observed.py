"""Checks of data that stand in for the dynamics: their noise, their recorded forces, and their lag."""

from collections.abc import Iterator

from eprflow.checks.artefacts import MINOR
from eprflow.checks.base import TESTED, check
from eprflow.config.stages import Checks
from eprflow.estimates import DETECTED, SIGNIFICANT, Estimate, Rows, is_cross_fitted, is_irreversible, with_error
from eprflow.physics.state import USUAL_VARIABLES

TO_NO_LAG = 2.5  # times the noise's change from one lag to two: how far it may be from its value at no lag
STIFF = 2  # times the tolerance for the temperature, which a simulation's finite step shifts in stiff contacts


def _is_detected(rows: Rows) -> bool:
    return "epr_bound" in rows and is_irreversible(rows)


def _rests_on_one_diffusion(rows: Rows) -> bool:
    """Whether the bound is that of a network alone, which divides the steps by the stated D."""
    return "evidence_increments" in rows and not is_cross_fitted(rows)


def _noises(rows: Rows) -> Iterator[tuple[str, Estimate, Estimate | None]]:
    """Each block, with its noise over the stated one at one lag and at two."""
    for block in USUAL_VARIABLES:
        if first := rows.get(f"step_noise_{block}"):
            yield block, first, rows.get(f"step_noise_{block}_lag2")


def _matters(rows: Rows, block: str) -> bool:
    part = rows.get(f"epr_bound_{block}")
    return part is not None and _is_detected(rows) and part.value > MINOR * rows["epr_bound"].value


def _is_off(ratio: Estimate | None, tolerance: float, errors: float = SIGNIFICANT) -> bool:
    return ratio is not None and abs(ratio.value - 1) > tolerance + errors * ratio.stderr


@check(
    "wrong noise",
    "fail",
    meaning="The random part of the steps is not as large as was stated.",
    remedy="correct `system.eps` or the rate, or `data.dt`; or do not state them",
)
def wrong_noise(rows: Rows, limits: Checks) -> str | None:
    found = []
    for block, first, second in _noises(rows):
        leeway = TO_NO_LAG * abs(second.value - first.value) if second else first.value / 2
        # A sample that is low by chance also looks too precise; and contacts can only lower what is seen.
        spread = Estimate(first.value, first.stderr / min(first.value or 1, 1))
        explained = first.value < 1 and f"step_noise_{block}_hindered" in rows
        if _is_off(spread, limits.premise + leeway) and not explained:
            found.append(f"the steps in {block} show {with_error(first)} times the stated diffusion")
    return " and ".join(found) or None


@check(
    "heading taken from the motion",
    "fail",
    meaning="The orientation was computed from the steps, so even equilibrium would seem active.",
    remedy="set `data.orientation` to none, and `system.kind` to tracer",
)
def copied_heading(rows: Rows, limits: Checks) -> str | None:
    return "g is the direction of the steps or of the velocity" if "heading_from_motion" in rows else None


@check(
    "the recorded drift is not the real one",
    "fail",
    meaning="The recorded forces or velocities do not account for the motion.",
    remedy="record every force; correct `eps`, `mobility`, `mass` or `data.dt`",
)
def wrong_drift(rows: Rows, limits: Checks) -> str | None:
    wordings = {
        "temperature_ratio_worst": (STIFF, "the forces balance {} times the temperature"),
        "motion_ratio": (1, "the forces give {} times the real motion"),
        "torque_ratio": (1, "particles turn by {} times what the torques give"),
        "friction_ratio": (1, "the friction is {} times the stated one"),
    }
    found = [
        wording.format(with_error(rows[name]))
        for name, (factor, wording) in wordings.items()
        if _is_off(rows.get(name), factor * limits.premise)
    ]
    return " and ".join(found) or None


def _growth(first: Estimate, second: Estimate) -> Estimate:
    """Both come from the same steps, so the error of their ratio is about that of the first."""
    ratio = second.value / (first.value or 1)
    return Estimate(ratio, ratio * first.stderr / (first.value or 1))


@check(
    "the lags disagree",
    "warn",
    meaning="The number depends on the frame rate, so it is not the system's entropy production.",
    remedy="record frames closer together, or forces; if motion is smooth, velocities",
)
def lags(rows: Rows, limits: Checks) -> str | None:
    """Only then do the frames resolve a diffusion, so that what they show is a rate of its own."""
    if not (_rests_on_one_diffusion(rows) and _is_detected(rows)):
        return None
    if "lag2_ratio" not in rows:
        return "too few frames are held out to try a second lag"
    found = []
    if _is_off(rows["lag2_ratio"], limits.lags, 2):
        found.append(f"at twice the lag the bound is {with_error(rows['lag2_ratio'])} times as large")
    steps = {block: _growth(first, second) for block, first, second in _noises(rows) if second}
    for block in (block for block in USUAL_VARIABLES if _matters(rows, block)):
        if block not in steps:
            found.append(f"the steps in {block} cannot be followed over two frames")
        elif _is_off(steps[block], TO_NO_LAG * limits.lags, 2):
            found.append(f"at twice the lag the diffusion in {block} is {with_error(steps[block])} times as large")
    return " and ".join(found) or None


def _without_drift(first: Estimate, second: Estimate | None) -> float:
    """A drift that frames do not resolve adds to the noise, and at least twice as much at twice the lag."""
    return min(first.value, 2 * first.value - second.value) if second else first.value


@check(
    "more noise than stated",
    "warn",
    meaning="The steps are noisier than was assumed, which makes the bound too high.",
    remedy="check `system.eps` and the rate: the bound goes as their inverse",
)
def noisier(rows: Rows, limits: Checks) -> str | None:
    if "evidence_increments" in rows and is_cross_fitted(rows):  # the basis then takes the measured noise
        return None
    found = [
        f"{with_error(first)} times in {block}"
        for block, first, second in _noises(rows)
        if _without_drift(first, second) > 1 + limits.premise + DETECTED * first.stderr and _matters(rows, block)
    ]
    return None if localisation.evidence(rows, limits) else " and ".join(found) or None


@check(
    "the stated diffusion is too small",
    "warn",
    meaning="The steps are noisier than was stated. The bound holds, since it takes the noise that they show.",
    remedy="correct `system.eps` and the rate, or do not state them",
)
def understated(rows: Rows, limits: Checks) -> str | None:
    ratio = rows.get("noise_over_stated")
    if ratio is None or ratio.value < 1 or not _is_off(ratio, limits.premise, DETECTED):
        return None
    return f"where the current flows, the steps show {with_error(ratio)} times as much"


@check(
    "localisation noise",
    "warn",
    meaning="Errors in the positions pass for diffusion, which makes the bound too low.",
    remedy="state the true `system.eps`, or raise `data.stride`",
)
def localisation(rows: Rows, limits: Checks) -> str | None:
    """An error σ in each position adds σ²/τ to the diffusion at the lag τ."""
    first, second = rows.get("step_noise_x"), rows.get("step_noise_x_lag2")
    if first is None or second is None or not _rests_on_one_diffusion(rows):
        return None
    growth = _growth(first, second)
    if growth.value > 1 or not _is_off(growth, limits.premise / 2, DETECTED):
        return None
    share, apparent = min(2 * (1 - growth.value), 1), first.value * rows["noise_stated_x"].value
    sigma = (share * apparent * rows["frame_interval"].value) ** 0.5
    return (
        f"steps reverse, as if caged or as if positions were off by {sigma:.2g}; then ε is"
        f" {(1 - share) * apparent:.3g}, not the {apparent:.3g} that one lag shows, and a bound that takes the latter"
        f" is {share:.0%} too low"
    )


@check(
    "common drift",
    "warn",
    meaning="Everything moves one way, and that alone counts as entropy production.",
    remedy="if it is the stage or a flow, subtract it from the tracks",
)
def common_drift(rows: Rows, limits: Checks) -> str | None:
    drift = rows.get("common_drift")
    if drift is None or is_cross_fitted(rows) or not drift.value > SIGNIFICANT * drift.stderr:
        return None
    epr = rows["common_drift_epr"].value
    if "epr_bound" in rows and epr < MINOR * rows["epr_bound"].value:
        return None
    return f"all particles move at {with_error(drift)}, which alone gives an EPR of {epr:.2g}"


@check(
    "the temperature is not exact enough",
    "warn",
    meaning="A slightly wrong temperature could account for part of the bound.",
    remedy="check `system.eps` and `time_step`, or give more frames",
)
def inexact_temperature(rows: Rows, limits: Checks) -> str | None:
    spurious = rows.get("epr_of_temperature_error")
    if spurious is None or not _is_detected(rows):
        return None
    if spurious.value < MINOR * rows["epr_bound"].value:
        return None
    ratio = with_error(rows["temperature_ratio"])
    return f"the forces balance {ratio} times it, which could give an EPR of {spurious.value:.2g} at equilibrium"


def untested(rows: Rows) -> Iterator[str]:
    """The premises that the frames were too far apart or too few to test."""

    def seen(name: str) -> bool:
        return name in rows and SIGNIFICANT * rows[name].stderr <= TESTED * max(rows[name].value, 1)

    def noise_seen(block: str) -> bool:
        return seen(f"step_noise_{block}") and f"step_noise_{block}_hindered" not in rows

    if "mobility_stated" in rows:  # any two of these three give the third
        if [seen("temperature_ratio"), seen("motion_ratio"), noise_seen("x")].count(True) < 2:
            yield "the mobility and ε"
    elif "stated_diffusion_used" in rows and "noise_over_stated" in rows:
        yield from () if seen("noise_over_stated") else ["ε"]
    elif "noise_stated_x" in rows and not noise_seen("x"):
        yield "ε"
    if "noise_stated_g" in rows and "rate_stated" not in rows and not noise_seen("g"):
        yield "the rate"
    if "torques_recorded" in rows and not seen("torque_ratio") and ("epr_bound" not in rows or _matters(rows, "g")):
        yield "the recorded torques"
    if "noise_stated_p" in rows and not (noise_seen("p") and seen("friction_ratio")):
        yield "the friction and the temperature"


PREMISES = (wrong_noise, copied_heading, wrong_drift)
CHECKS = (lags, noisier, understated, localisation, common_drift, inexact_temperature)
