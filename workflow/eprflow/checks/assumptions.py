"""Checks that imported frames obey the dynamics that were stated for them. If they do not, no result holds.

`estimators/free_rotation.py` and `estimators/force_law.py` measure the rows. Rates are per unit of the data's time.
The tolerance is `checks.premise`, and a deviation is significant from five standard errors on.
"""

from collections.abc import Iterator

from eprflow.checks import observed
from eprflow.checks.base import TESTED, VARIABLES, check
from eprflow.config.stages import Checks
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, with_error

LONGEST_LAG = 1.5  # the frame interval over the time in which g decorrelates, up to which a torque would be noticed
ASKEW = 30  # degrees between g and the mean displacement


def _contradicts(measured: Estimate, stated: float, tolerance: float) -> bool:
    return abs(measured.value - stated) > max(tolerance * stated, SIGNIFICANT * measured.stderr)


def _against_stated(rows: Rows, name: str, symbol: str, limits: Checks) -> str | None:
    measured, stated = rows.get(f"{name}_measured"), rows.get(f"{name}_stated")
    if measured is None or stated is None or not _contradicts(measured, stated.value, limits.premise):
        return None
    return f"the displacements give {symbol} = {with_error(measured)}, not the stated {stated.value:g}"


# ----- free rotation


@check(
    "wrong rotational rate",
    "fail",
    meaning="Particles lose their orientation faster or more slowly than was stated.",
    remedy="correct `system.rotational_diffusion` or `gamma`, or `data.dt`",
)
def rate(rows: Rows, limits: Checks) -> str | None:
    """Compare the stated D_r or γ with the decay of E[g(t)·g(t + τ)].

    That decays at the rate (d − 1) D_r for a unit vector, and at γ for an Ornstein-Uhlenbeck one (Eq. 1 of the paper).
    """
    if "rate_stated" not in rows:
        return None
    stated, least = rows["rate_stated"].value, rows.get("rate_at_least")
    if measured := rows.get("rate_measured"):
        # Torques change the apparent rate by themselves, and correcting the rate for that would mend nothing.
        tolerance = max(limits.premise, TESTED) if torques.finding(rows, limits) else limits.premise
        # The error grows with the rate, so a sample that is low by chance also looks too precise.
        error = measured.stderr * stated / measured.value if 0 < measured.value < stated else measured.stderr
        if _contradicts(Estimate(measured.value, error), stated, tolerance):
            return f"the orientations give the rate {with_error(measured)}, not the stated {stated:g}"
    if least is not None and least.value > stated * (1 + limits.premise):
        return f"the orientations give a rate of at least {least.value:.3g}, not the stated {stated:g}"
    return None


@check(
    "orientations do not diffuse",
    "fail",
    meaning="Particles turn in jumps, or at rates that differ among them.",
    remedy="give each of `system.species` its own rate; for particles that tumble, set `system.evidence` to increments",
)
def jumps(rows: Rows, limits: Checks) -> str | None:
    """Compare D_r from the first and second moments of the turn Δθ, which agree only for rotational diffusion.

    The means of cos Δθ and of (d cos²Δθ − 1)/(d − 1) then decay at the rates (d − 1) D_r and 2d D_r.
    """
    first, second = rows.get("rate_measured"), rows.get("rate_from_double_angle")
    if first is None or second is None:
        return None
    if not _contradicts(Estimate(second.value, second.stderr + first.stderr), first.value, limits.premise):
        return None
    return f"the turns Δθ give D_r = {with_error(first)} from the mean of cos Δθ, but {with_error(second)} from cos²Δθ"


@check(
    "wrong size of g",
    "fail",
    meaning="The propulsion vector g does not have the variance of an active Ornstein-Uhlenbeck particle.",
    remedy="if g is a unit vector, set `system.kind` to abp; otherwise scale each component to a variance of 1",
)
def size_of_g(rows: Rows, limits: Checks) -> str | None:
    """Compare with 1 the variance that the noise in g gives each component at the stated γ (Eq. 1 of the paper)."""
    variance = rows.get("g_variance")
    if variance is None or not _contradicts(variance, 1, limits.premise) or rate.finding(rows, limits):
        return None
    return f"at the stated rate, the noise in g gives each component a variance of {with_error(variance)}, not 1"


@check(
    "chirality",
    "fail",
    meaning="Particles keep turning one way, at another rate than was stated.",
    remedy="state their angular velocity in `system.chirality`",
)
def chirality(rows: Rows, limits: Checks) -> str | None:
    """Compare the mean angular velocity of g about z with the stated one, in radians per unit time."""
    turning = rows.get("chirality")
    if turning is None:
        return None
    stated = rows["chirality_stated"].value
    scale = max(rows["rate_measured"].value, abs(stated))
    if abs(turning.value - stated) <= max(limits.premise * scale, SIGNIFICANT * turning.stderr):
        return None
    return f"the orientations turn at the mean angular velocity {with_error(turning)}, not the stated {stated:g}"


@check(
    "torques",
    "fail",
    meaning="Something turns the particles, though they were assumed to rotate freely.",
    remedy="state the torques in `system.alignment`, or record them; or set `system.evidence` to increments",
)
def torques(rows: Rows, limits: Checks) -> str | None:
    """Look for anything that predicts the next turn, which nothing can under free rotation.

    The scores are in standard errors. A significant one counts however weak the torque seems, because a torque that
    is briefer than the frame interval shows only a part of itself.
    """
    scores = {
        name.removeprefix("torque_score_").replace("_", " "): abs(score.value)
        for name, score in rows.items()
        if name.startswith("torque_score_")
    }
    if not scores or max(scores.values()) <= SIGNIFICANT:
        return None
    cause = max(scores, key=scores.__getitem__)
    return f"a particle's next turn is correlated with the {cause}, by {scores[cause]:.0f} standard errors"


# ----- the force law


@check(
    "swimming is not along g",
    "fail",
    meaning="Particles do not swim in the direction that was read as their orientation.",
    remedy="correct `data.body_axis` or `data.orientation`",
)
def heading(rows: Rows, limits: Checks) -> str | None:
    """Compare with 30° the angle from g to the mean displacement, which is 0 for the propulsion v0 g."""
    offset = rows.get("heading_offset")
    if offset is None or abs(offset.value) <= ASKEW or chirality.finding(rows, limits):
        return None
    return f"particles move at an angle of {with_error(offset)} degrees to their orientation"


@check(
    "wrong v0",
    "fail",
    meaning="Particles swim at another speed than was stated.",
    remedy="correct `system.v0`, or `data.dt`",
)
def speed(rows: Rows, limits: Checks) -> str | None:
    """Compare the stated v0, in length per time, with the motion along g of groups in which pair forces cancel."""
    return _against_stated(rows, "v0", "v0", limits)


@check(
    "wrong ε",
    "fail",
    meaning="The diffusion coefficient D, the paper's ε, is not the stated one.",
    remedy="correct `system.eps`, or `data.dt`",
)
def diffusion(rows: Rows, limits: Checks) -> str | None:
    """Compare the stated D, in length² per time, with the motion of those groups that swimming leaves unexplained."""
    return _against_stated(rows, "eps", "D", limits)


@check(
    "wrong force law",
    "fail",
    meaning="The stated forces could not keep these frames in a steady state.",
    remedy="correct the force, `k`, `radius`, `mobility`, `v0` or `eps`; or state no force",
)
def force(rows: Rows, limits: Checks) -> str | None:
    """Test the force balance E[f·b + D ∇·f] = 0, which the steady Fokker-Planck equation (Eq. 3 of the paper) implies.

    The imbalance is the forces' term less those of swimming and diffusion, as a share of the larger side.
    """
    imbalance = rows.get("force_imbalance")
    if imbalance is None or abs(imbalance.value) <= limits.premise + SIGNIFICANT * imbalance.stderr:
        return None
    gap = with_error(Estimate(abs(imbalance.value), imbalance.stderr), as_percent=True)
    side = "strong" if imbalance.value > 0 else "weak"
    hint = "; they leave out the data's bonds" if "bonds_without_force" in rows else ""
    return f"the stated forces are too {side} to balance swimming and diffusion, by {gap}{hint}"


@check(
    "bonds without a force",
    "warn",
    meaning="The data have bonds, but the stated force law has no force for them. If they pull, the EPR is wrong.",
    remedy="state their springs in `system.chains`; or state no force, so that steps or recorded forces are used",
)
def forceless_bonds(rows: Rows, limits: Checks) -> str | None:
    """Report bonds that the stated drift leaves out, also where the frames are too few to refute the force law."""
    bonds = rows.get("bonds_without_force")
    return None if bonds is None else f"the stated force law leaves out the data's {bonds.value:,.0f} bonds"


@check(
    "wrong dynamics",
    "fail",
    meaning="From one frame to the next, particles do not move as was stated.",
    remedy="correct the parameters that govern the variable named, or `data.dt`",
)
def dynamics(rows: Rows, limits: Checks) -> str | None:
    """Compare the steps between close frames with the stated drift b and diffusion coefficient D (Eq. 2 of the paper).

    The first two rows are ratios of the measured to the stated value. The third is a share of the learned v.
    """
    wordings = {
        "noise_ratio": (1, "the diffusion coefficient of the {} is {} times the stated one"),
        "drift_ratio": (1, "the drift of the {} is {} times the stated one"),
        "stray_drift": (0, "an unstated drift of the {} accounts for a share of {} of their learned current"),
    }
    findings = [
        wording.format(words, with_error(measured))
        for name, (expected, wording) in wordings.items()
        for variable, words in VARIABLES.items()
        if (measured := rows.get(f"{name}_{variable}"))
        and abs(measured.value - expected) > limits.premise + SIGNIFICANT * measured.stderr
    ]
    return " and ".join(findings) or None


# ----- what could not be tested


def _untested(rows: Rows) -> Iterator[str]:
    def value(name: str, default: float = 0.0) -> float:
        return rows[name].value if name in rows else default

    def would_notice(name: str, deviation: float) -> bool:
        return name in rows and SIGNIFICANT * rows[name].stderr <= deviation

    for variable, words in VARIABLES.items():
        is_tested = would_notice(f"noise_ratio_{variable}", TESTED) and would_notice(f"stray_drift_{variable}", 1)
        if f"diffusion_stated_{variable}" in rows and not is_tested:
            yield f"the dynamics of the {words}"
    rate, diffusion = value("rate_stated"), value("eps_stated")
    if rate and not would_notice("rate_measured", TESTED * rate):
        yield "the rotational rate"
    # In equilibrium `torque_share` is 1, but only if the torque lasts from one frame to the next.
    is_close = "frame_interval" in rows and value("decay_factor", 1) * rate * value("frame_interval") <= LONGEST_LAG
    if rate and not (is_close and would_notice("torque_share", 1) and would_notice("chirality", rate)):
        yield "the absence of torques"
    typical_speed = max(value("v0_stated"), (diffusion * rate) ** 0.5)
    if "v0_stated" in rows and not would_notice("v0_measured", TESTED * typical_speed):
        yield "the speed v0"
    if diffusion and not would_notice("eps_measured", TESTED * diffusion):
        yield "the diffusion coefficient D"
    if "k_stated" in rows and not would_notice("force_imbalance", TESTED):
        yield "the force law"
    yield from observed.untested(rows)


@check(
    "premises untested",
    "warn",
    meaning="The result rests on assumptions that these frames could neither confirm nor refute.",
    remedy="record more frames, at intervals well below 1/D_r",
)
def untested(rows: Rows, limits: Checks) -> str | None:
    """List the stated parameters whose measurement is absent, or too imprecise to notice an error of half the value."""
    names = ", ".join(_untested(rows))
    return f"the frames are too far apart or too few to test these assumptions: {names}" if names else None


@check(
    "a mixture, taken as alike",
    "warn",
    meaning="Particles of different types were given the same dynamics.",
    remedy="list the types under `system.species`",
)
def mixture(rows: Rows, limits: Checks) -> str | None:
    """Report the number of particle types in a file for which the config names no species."""
    return f"{rows['n_types'].value:.0f} types share one set of parameters" if "n_types" in rows else None


OF_ROTATION = (rate, jumps, size_of_g, chirality, torques)
OF_THE_FORCE_LAW = (heading, speed, diffusion, force, forceless_bonds, dynamics)
CHECKS = (*OF_ROTATION, *OF_THE_FORCE_LAW, *observed.ASSUMPTIONS, untested, mixture)
