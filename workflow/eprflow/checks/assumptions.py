"""Checks that imported frames obey the physics that was stated for them. If they do not, no result holds."""

from collections.abc import Iterator

from eprflow.checks import observed
from eprflow.checks.base import TESTED, check
from eprflow.config.stages import Checks
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, with_error
from eprflow.physics.state import USUAL_VARIABLES

FARTHEST = 1.5  # the frame interval, times the rate, up to which finding no torque means something
ASKEW = 30  # degrees between g and the mean displacement


def scopes(rows: Rows) -> dict[str, Rows]:
    """The rows themselves; and under " for <species>", those called `<name>[<species>]` by their plain names."""
    found: dict[str, dict[str, Estimate]] = {"": dict(rows)}
    for quantity, estimate in rows.items():
        name, _, species = quantity.removesuffix("]").partition("[")
        if species:
            found.setdefault(f" for {species}", {})[name] = estimate
    return dict(found)


def _contradicts(measured: Estimate | None, stated: float, tolerance: float) -> bool:
    if measured is None:
        return False
    return abs(measured.value - stated) > max(tolerance * stated, SIGNIFICANT * measured.stderr)


def _contradicts_rate(measured: Estimate | None, stated: float, tolerance: float) -> bool:
    """A rate's error grows with the rate, so a sample that is low by chance also looks too precise."""
    if measured is not None and 0 < measured.value < stated:
        measured = Estimate(measured.value, measured.stderr * stated / measured.value)
    return _contradicts(measured, stated, tolerance)


def _against_stated(rows: Rows, name: str, limits: Checks) -> str | None:
    if f"{name}_stated" not in rows:
        return None
    measured, stated = rows.get(f"{name}_measured"), rows[f"{name}_stated"].value
    if measured is None or not _contradicts(measured, stated, limits.premise):
        return None
    return f"the frames give {with_error(measured)}, not {stated:g}"


@check(
    "wrong rotational rate",
    "fail",
    meaning="Particles lose their direction faster or more slowly than was stated.",
    remedy="correct `system.rotational_diffusion` or `gamma`, or `data.dt`",
)
def rate(rows: Rows, limits: Checks) -> str | None:
    if "rate_stated" not in rows:
        return None
    stated, least = rows["rate_stated"].value, rows.get("rate_at_least")
    # Torques change the apparent rate themselves, and correcting that much would mend nothing.
    tolerance = max(limits.premise, TESTED) if torques.evidence(rows, limits) else limits.premise
    if _contradicts_rate(rows.get("rate_measured"), stated, tolerance):
        return f"the frames give {with_error(rows['rate_measured'])}, not {stated:g}"
    if least is not None and least.value > stated * (1 + limits.premise):
        return f"the frames give at least {least.value:.3g}, not {stated:g}"
    return None


@check(
    "orientations do not diffuse",
    "fail",
    meaning="Particles turn in jumps, or at rates that differ among them.",
    remedy="give each of `system.species` its own rate; tumbling is out of reach",
)
def jumps(rows: Rows, limits: Checks) -> str | None:
    """Under diffusion, the mean of cos 2Δθ decays four times as fast as that of cos Δθ."""
    first, second = rows.get("rate_measured"), rows.get("rate_from_double_angle")
    if first is None or second is None:
        return None
    if not _contradicts(Estimate(second.value, second.stderr + first.stderr), first.value, limits.premise):
        return None
    return f"cos Δθ gives the rate {with_error(first)}, but cos 2Δθ gives {with_error(second)}"


@check(
    "wrong size of g",
    "fail",
    meaning="The orientations do not have the spread that this kind of swimmer has.",
    remedy="for directions, set `system.kind` to abp; else scale g to a variance of 1",
)
def size_of_g(rows: Rows, limits: Checks) -> str | None:
    variance = rows.get("g_variance")
    if variance is None or not _contradicts(variance, 1, limits.premise) or rate.evidence(rows, limits):
        return None
    return f"its noise would give each component a variance of {with_error(variance)} at the stated rate, not 1"


@check(
    "chirality",
    "fail",
    meaning="Particles keep turning one way, at another rate than was stated.",
    remedy="state it in `system.chirality`",
)
def chirality(rows: Rows, limits: Checks) -> str | None:
    turning = rows.get("chirality")
    if turning is None:
        return None
    stated = rows["chirality_stated"].value
    scale = max(rows["rate_measured"].value, abs(stated))
    if abs(turning.value - stated) <= max(limits.premise * scale, SIGNIFICANT * turning.stderr):
        return None
    return f"g turns at the mean rate {with_error(turning)}, not {stated:g}"


@check(
    "torques",
    "fail",
    meaning="Something turns the particles, though they were taken to turn freely.",
    remedy="state them in `system.alignment`, or record them; or take increments as evidence",
)
def torques(rows: Rows, limits: Checks) -> str | None:
    """Any size counts: a torque that is briefer than the frame interval shows only a part of itself."""
    scores = {
        name.removeprefix("torque_score_").replace("_", " "): abs(score.value)
        for name, score in rows.items()
        if name.startswith("torque_score_")
    }
    if not scores or max(scores.values()) <= SIGNIFICANT:
        return None
    cause = max(scores, key=scores.__getitem__)
    return f"the {cause} predicts the next turn, by {scores[cause]:.0f} standard errors"


@check(
    "swimming is not along g",
    "fail",
    meaning="Particles do not swim in the direction that was read as their orientation.",
    remedy="correct `data.body_axis` or `data.orientation`",
)
def heading(rows: Rows, limits: Checks) -> str | None:
    offset = rows.get("heading_offset")
    if offset is None or abs(offset.value) <= ASKEW or chirality.evidence(rows, limits):
        return None
    return f"particles move at {offset.value:.0f}° to it"


@check(
    "wrong v0",
    "fail",
    meaning="Particles swim at another speed than was stated.",
    remedy="correct `system.v0`, or `data.dt`",
)
def speed(rows: Rows, limits: Checks) -> str | None:
    return _against_stated(rows, "v0", limits)


@check(
    "wrong ε",
    "fail",
    meaning="The thermal noise in the frames is not what was stated.",
    remedy="correct `system.eps`, or `data.dt`",
)
def noise(rows: Rows, limits: Checks) -> str | None:
    return _against_stated(rows, "eps", limits)


@check(
    "wrong force law",
    "fail",
    meaning="The stated forces do not balance in these frames.",
    remedy="correct the force, `k`, `radius`, `mobility`, `v0` or `eps`; or state no force",
)
def force(rows: Rows, limits: Checks) -> str | None:
    imbalance = rows.get("force_imbalance")
    if imbalance is None or abs(imbalance.value) <= limits.premise + SIGNIFICANT * imbalance.stderr:
        return None
    percent = Estimate(100 * abs(imbalance.value), 100 * imbalance.stderr)
    side = "strong" if imbalance.value > 0 else "weak"
    return f"the forces are too {side} to balance swimming and noise; the gap is {with_error(percent)}%"


@check(
    "wrong dynamics",
    "fail",
    meaning="From one frame to the next, particles do not move as was stated.",
    remedy="correct the parameters of that block, or `data.dt`",
)
def dynamics(rows: Rows, limits: Checks) -> str | None:
    wordings = {
        "noise_ratio": (1, "the noise in {} is {} times the stated one"),
        "drift_ratio": (1, "the drift of {} is {} times the stated one"),
        "stray_drift": (0, "an unstated drift of {} accounts for {} of the learned field"),
    }
    found = [
        wording.format(block, with_error(measured))
        for name, (expected, wording) in wordings.items()
        for block in USUAL_VARIABLES
        if (measured := rows.get(f"{name}_{block}"))
        and abs(measured.value - expected) > limits.premise + SIGNIFICANT * measured.stderr
    ]
    return " and ".join(found) or None


def _untested(rows: Rows) -> Iterator[str]:
    def seen(name: str, scale: float) -> bool:
        return name in rows and SIGNIFICANT * rows[name].stderr <= scale

    for block in USUAL_VARIABLES:
        if f"diffusion_stated_{block}" in rows and not (
            seen(f"noise_ratio_{block}", TESTED) and seen(f"stray_drift_{block}", 1)
        ):
            yield f"the dynamics of {block}"
    rate = rows["rate_stated"].value if "rate_stated" in rows else 0.0
    if rate and not seen("rate_measured", TESTED * rate):
        yield "the rate"
    # At equilibrium the share is 1, but only while a torque lasts from one frame to the next.
    close = "frame_interval" in rows and rate * rows["frame_interval"].value <= FARTHEST
    if rate and not (close and seen("torque_share", 1) and seen("chirality", rate)):
        yield "torques"
    eps = rows["eps_stated"].value if "eps_stated" in rows else 0.0
    if "v0_stated" in rows and not seen("v0_measured", TESTED * max(rows["v0_stated"].value, (eps * rate) ** 0.5)):
        yield "v0"
    if eps and not seen("eps_measured", TESTED * eps):
        yield "ε"
    if "k_stated" in rows and not seen("force_imbalance", TESTED):
        yield "the force law"
    yield from observed.untested(rows)


@check(
    "premises untested",
    "warn",
    meaning="The result rests on assumptions that these frames could neither confirm nor refute.",
    remedy="dump more frames, at intervals well below 1/D_r",
)
def untested(rows: Rows, limits: Checks) -> str | None:
    if not (names := list(_untested(rows))):
        return None
    return f"the frames are too far apart or too few to test {', '.join(names)}"


@check(
    "a mixture, taken as alike",
    "warn",
    meaning="Particles of different types were given the same dynamics.",
    remedy="list the types under `system.species`",
)
def mixture(rows: Rows, limits: Checks) -> str | None:
    return f"{rows['n_types'].value:.0f} types share one set of parameters" if "n_types" in rows else None


CHECKS = (
    rate,
    jumps,
    size_of_g,
    chirality,
    torques,
    heading,
    speed,
    noise,
    force,
    dynamics,
    *observed.PREMISES,
    untested,
    mixture,
)
