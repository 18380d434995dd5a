"""Checks of observed systems, whose steps, recorded forces or velocities stand in for a force law.

`estimators/increments.py` and `estimators/recorded.py` measure the rows. Most are ratios of a measured value to the
stated one. The tolerance is `checks.premise`, and a deviation is significant from five standard errors on.
"""

from collections.abc import Iterator

from eprflow.checks.base import MINOR, TESTED, VARIABLES, check, is_detected
from eprflow.config.stages import Checks
from eprflow.estimates import DETECTED, SIGNIFICANT, Estimate, Rows, is_cross_fitted, with_error

TO_ZERO_LAG = 2.5  # D may be this many times its change from one lag to two away from its value at zero lag
STIFF = 2  # times the tolerance, for the temperature, which a simulation's time step shifts in stiff contacts


def _rests_on_the_stated_diffusion(rows: Rows) -> bool:
    """Return whether the bound is that of a network alone, which divides the steps by the stated D."""
    return "evidence_increments" in rows and not is_cross_fitted(rows)


def _diffusion_ratios(rows: Rows) -> Iterator[tuple[str, Estimate, Estimate | None]]:
    """Yield each variable, with its measured D over the stated one at lags of one and two frames."""
    for variable in VARIABLES:
        if first := rows.get(f"step_noise_{variable}"):
            yield variable, first, rows.get(f"step_noise_{variable}_lag2")


def _growth(first: Estimate, second: Estimate) -> Estimate:
    """Return D at two lags over D at one. Both come from the same steps, so the relative error is that of the first."""
    ratio = second.value / (first.value or 1)
    return Estimate(ratio, ratio * first.stderr / (first.value or 1))


def _matters(rows: Rows, variable: str) -> bool:
    """Return whether a variable holds more than a minor part of a detected bound."""
    part = rows.get(f"epr_bound_{variable}")
    return part is not None and is_detected(rows) and part.value > MINOR * rows["epr_bound"].value


def _is_off(ratio: Estimate | None, tolerance: float, errors: float = SIGNIFICANT) -> bool:
    return ratio is not None and abs(ratio.value - 1) > tolerance + errors * ratio.stderr


def _times_the_stated(variable: str, ratio: Estimate) -> str:
    return f"the diffusion coefficient of the {VARIABLES[variable]} is {with_error(ratio)} times the stated one"


# ----- assumptions that are false


@check(
    "wrong noise",
    "fail",
    meaning="The random part of the steps does not match the stated diffusion coefficient.",
    remedy="correct `system.eps`, the rotational rate or `data.dt`; or do not state them",
)
def wrong_noise(rows: Rows, limits: Checks) -> str | None:
    """Compare each stated D with the variance 2Dτ of the steps, allowing for the way in which it changes with τ."""
    findings = []
    for variable, first, second in _diffusion_ratios(rows):
        if first.value < 1 and f"step_noise_{variable}_hindered" in rows:  # contacts and bonds can explain that
            continue
        leeway = TO_ZERO_LAG * abs(second.value - first.value) if second else first.value / 2
        error = first.stderr / min(first.value or 1, 1)  # a sample that is low by chance also looks too precise
        if _is_off(Estimate(first.value, error), limits.premise + leeway):
            findings.append(_times_the_stated(variable, first))
    return " and ".join(findings) or None


@check(
    "heading taken from the motion",
    "fail",
    meaning="The orientation was computed from the motion, so even an equilibrium system would seem active.",
    remedy="set `data.orientation` to none, and `system.kind` to tracer",
)
def copied_heading(rows: Rows, limits: Checks) -> str | None:
    """Report an orientation that copies the direction of motion. It is odd in time, but is treated as even."""
    return (
        "the orientation is just the direction of the step or the velocity" if "heading_from_motion" in rows else None
    )


@check(
    "the recorded drift is not the real one",
    "fail",
    meaning="The recorded forces, torques or velocities do not account for the motion.",
    remedy="record every force; correct `eps`, `mobility`, `mass` or `data.dt`",
)
def wrong_drift(rows: Rows, limits: Checks) -> str | None:
    """Compare the recorded drift with the steps, and with the force balance E[f·b + D ∇·f] = 0 of a steady state."""
    wordings = {
        "temperature_ratio_worst": (STIFF, "the recorded forces balance a temperature of {} times the stated one"),
        "motion_ratio": (1, "the recorded forces predict {} times the real motion along the orientation"),
        "torque_ratio": (1, "particles turn {} times as far as the recorded torques predict"),
        "friction_ratio": (1, "the friction is {} times the stated one"),
    }
    findings = [
        wording.format(with_error(rows[name]))
        for name, (factor, wording) in wordings.items()
        if _is_off(rows.get(name), factor * limits.premise)
    ]
    return " and ".join(findings) or None


# ----- bounds that may be off


@check(
    "the lags disagree",
    "warn",
    meaning="The number depends on the frame rate, so it is not the system's entropy production.",
    remedy="record frames closer together, or record the forces; if the motion is smooth, record the velocities",
)
def lags(rows: Rows, limits: Checks) -> str | None:
    """Compare a network's bound and D at lags of one and two frames, which agree if the frames resolve a diffusion."""
    if not (_rests_on_the_stated_diffusion(rows) and is_detected(rows)):
        return None
    if "lag2_ratio" not in rows:
        return "too few frames are held out to try a second lag"
    findings = []
    if _is_off(rows["lag2_ratio"], limits.lags, errors=2):
        findings.append(f"at twice the lag the bound is {with_error(rows['lag2_ratio'])} times as large")
    growths = {variable: _growth(first, second) for variable, first, second in _diffusion_ratios(rows) if second}
    for variable, words in VARIABLES.items():
        if not _matters(rows, variable):
            continue
        if variable not in growths:
            findings.append(f"the {words} cannot be followed over two frames")
        elif _is_off(growths[variable], TO_ZERO_LAG * limits.lags, errors=2):
            growth = with_error(growths[variable])
            findings.append(f"at twice the lag the diffusion coefficient of the {words} is {growth} times as large")
    return " and ".join(findings) or None


@check(
    "more noise than stated",
    "warn",
    meaning="The diffusion coefficient is larger than was stated, which makes the bound too high.",
    remedy="check `system.eps` and the rotational rate, since the bound is inversely proportional to them",
)
def noisier(rows: Rows, limits: Checks) -> str | None:
    """Look for a measured D above the stated one, where the bound E[v·D⁻¹v] is computed with the stated one."""
    if ("evidence_increments" in rows and is_cross_fitted(rows)) or localisation.finding(rows, limits):
        return None
    findings = []
    for variable, first, second in _diffusion_ratios(rows):
        # A drift that the frames do not resolve adds to D, and at least twice as much at twice the lag.
        without_drift = min(first.value, 2 * first.value - second.value) if second else first.value
        if without_drift > 1 + limits.premise + DETECTED * first.stderr and _matters(rows, variable):
            findings.append(_times_the_stated(variable, first))
    return " and ".join(findings) or None


@check(
    "the stated diffusion is too small",
    "warn",
    meaning="The diffusion coefficient is larger than was stated. The bound holds, since it uses the measured one.",
    remedy="correct `system.eps` and the rotational rate, or do not state them",
)
def understated(rows: Rows, limits: Checks) -> str | None:
    """Compare the stated D with the one that the basis measures along the current, extrapolated to zero lag."""
    ratio = rows.get("noise_over_stated")
    if ratio is None or ratio.value < 1 or not _is_off(ratio, limits.premise, DETECTED):
        return None
    return f"where the current flows, the diffusion coefficient is {with_error(ratio)} times the stated one"


@check(
    "localisation noise",
    "warn",
    meaning="Errors in the positions pass for diffusion, which makes the bound too low.",
    remedy="state the true `system.eps`, or raise `data.stride`",
)
def localisation(rows: Rows, limits: Checks) -> str | None:
    """Estimate the error σ of a coordinate, in the data's length. It adds σ²/τ to the D that the lag τ shows."""
    first, second = rows.get("step_noise_x"), rows.get("step_noise_x_lag2")
    if first is None or second is None or not _rests_on_the_stated_diffusion(rows):
        return None
    growth = _growth(first, second)
    if growth.value > 1 or not _is_off(growth, limits.premise / 2, DETECTED):
        return None
    share, apparent = min(2 * (1 - growth.value), 1), first.value * rows["noise_stated_x"].value
    sigma = (share * apparent * rows["frame_interval"].value) ** 0.5
    return (
        f"consecutive steps tend to reverse, as if particles were caged or their positions were off by {sigma:.2g}."
        f" If they are off, then D is {(1 - share) * apparent:.3g} and not the {apparent:.3g} that single steps show,"
        f" and a bound that uses the larger value is {share:.0%} too low"
    )


@check(
    "common drift",
    "warn",
    meaning="All particles move one way, and that alone counts as entropy production.",
    remedy="if the cause is the stage or a flow, subtract the drift from the tracks",
)
def common_drift(rows: Rows, limits: Checks) -> str | None:
    """Compare a network's bound with u²/D, the EPR of the particles' mean velocity u."""
    drift = rows.get("common_drift")
    if drift is None or is_cross_fitted(rows) or not drift.value > SIGNIFICANT * drift.stderr:
        return None
    epr = rows["common_drift_epr"].value
    if "epr_bound" in rows and epr < MINOR * rows["epr_bound"].value:
        return None
    return f"the particles drift together at the speed {with_error(drift)}, which alone gives an EPR of {epr:.2g}"


@check(
    "the temperature is not exact enough",
    "warn",
    meaning="A slightly wrong temperature could account for part of the bound.",
    remedy="check `system.eps` and `time_step`, or give more frames",
)
def inexact_temperature(rows: Rows, limits: Checks) -> str | None:
    """Compare the bound with δ² E[b·D⁻¹b], which a temperature that is off by the share δ feigns in equilibrium."""
    spurious = rows.get("epr_of_temperature_error")
    if spurious is None or not is_detected(rows) or spurious.value < MINOR * rows["epr_bound"].value:
        return None
    return (
        f"the recorded forces balance a temperature of {with_error(rows['temperature_ratio'])} times the stated one,"
        f" and such an error could feign an EPR of {spurious.value:.2g} in equilibrium"
    )


def untested(rows: Rows) -> Iterator[str]:
    """Yield the assumptions of an observed system that the frames were too far apart or too few to test."""

    def is_tested(name: str) -> bool:
        return name in rows and SIGNIFICANT * rows[name].stderr <= TESTED * max(rows[name].value, 1)

    def diffusion_is_tested(variable: str) -> bool:
        return is_tested(f"step_noise_{variable}") and f"step_noise_{variable}_hindered" not in rows

    if "mobility_stated" in rows:  # since D = μT, any two of the three tests suffice
        if [is_tested("temperature_ratio"), is_tested("motion_ratio"), diffusion_is_tested("x")].count(True) < 2:
            yield "the mobility and the diffusion coefficient D"
    elif "stated_diffusion_used" in rows and "noise_over_stated" in rows:
        if not is_tested("noise_over_stated"):
            yield "the diffusion coefficient D"
    elif "noise_stated_x" in rows and not (diffusion_is_tested("x") or is_tested("temperature_ratio")):
        yield "the diffusion coefficient D"
    if "noise_stated_g" in rows and "rate_stated" not in rows and not diffusion_is_tested("g"):
        yield "the rotational rate"
    torques_matter = "torques_recorded" in rows and ("epr_bound" not in rows or _matters(rows, "g"))
    if torques_matter and not is_tested("torque_ratio"):
        yield "the recorded torques"
    if "noise_stated_p" in rows and not (diffusion_is_tested("p") and is_tested("friction_ratio")):
        yield "the friction and the temperature"


ASSUMPTIONS = (wrong_noise, copied_heading, wrong_drift)
CHECKS = (lags, noisier, understated, localisation, common_drift, inexact_temperature)
