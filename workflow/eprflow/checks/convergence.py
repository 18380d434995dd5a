"""Checks that the data are steady and plentiful, and that the model has learned them. NaN fails all that it enters."""

from eprflow.checks.base import check
from eprflow.config.stages import Checks
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, is_cross_fitted, is_irreversible, with_error

RARE = 1e-4  # a correlation between snapshots counts if independent ones would show it less often than this


def at_equilibrium(rows: Rows) -> bool:
    """Then there is no signal to explain."""
    return "epr_exact" in rows and rows["epr_exact"].value == 0


def _within(found: Estimate, expected: float, tolerance: float) -> bool:
    return abs(found.value - expected) <= max(tolerance + 2 * found.stderr, SIGNIFICANT * found.stderr)


def _judges_a_signal(rows: Rows) -> bool:
    return "independent_samples" in rows and rows["snapshots"].value > 1 and not at_equilibrium(rows)


@check(
    "not yet stationary",
    "warn",
    meaning="The system is still changing, while the method describes a steady state.",
    remedy="lengthen `simulation.burn_in`, or raise `data.skip`",
)
def drifting(rows: Rows, limits: Checks) -> str | None:
    if "drift" not in rows or rows["drift"].value <= max(limits.drift, rows["drift_by_chance"].value):
        return None
    return f"structure drifts by {rows['drift'].value:.2f} of its spread"


@check(
    "neighbourhoods unlike the training data",
    "warn",
    meaning="The model is guessing at arrangements that it has hardly seen.",
    remedy="train on this case",
)
def unfamiliar(rows: Rows, limits: Checks) -> str | None:
    share = rows.get("unfamiliar_share")
    return None if share is None or share.value <= limits.unfamiliar_share else f"{share.value:.0%} of particles"


@check(
    "too few independent samples",
    "warn",
    meaning="The error bars rest on so little data that they are uncertain themselves.",
    remedy="record for longer, or evaluate more snapshots or replicas",
)
def few_samples(rows: Rows, limits: Checks) -> str | None:
    if "independent_samples" not in rows:
        return None
    correlated = is_cross_fitted(rows) or rows["correlation_by_chance"].value < RARE
    count = rows["independent_samples" if correlated else "snapshots"].value
    return None if count >= max(limits.independent_samples, 2) else f"about {count:.0f}"


@check(
    "entropy production at equilibrium",
    "warn",
    meaning="The model finds a signal where there can be none.",
    remedy="train longer",
)
def spurious(rows: Rows, limits: Checks) -> str | None:
    if "epr_learned" not in rows or not at_equilibrium(rows) or rows["epr_learned"].value <= limits.equilibrium_epr:
        return None
    return f"{rows['epr_learned'].value:.2g} per particle"


@check(
    "low explained share",
    "warn",
    meaning="The pictures hold only part of the true signal.",
    remedy="train longer, or on this case",
)
def low_share(rows: Rows, limits: Checks) -> str | None:
    share = rows.get("explained_share")
    if share is None or share.value >= limits.explained_share or uncertain_share.evidence(rows, limits):
        return None
    return with_error(share)


@check(
    "explained share too uncertain",
    "warn",
    meaning="There are too few data to tell how much of the signal the pictures hold.",
    remedy="evaluate more snapshots or replicas",
)
def uncertain_share(rows: Rows, limits: Checks) -> str | None:
    """The data could not tell a perfect model from one at the threshold, nor from this one."""
    share = rows.get("explained_share")
    if share is None or SIGNIFICANT * share.stderr <= max(1 - limits.explained_share, 1 - share.value):
        return None
    return with_error(share)


@check(
    "explained share above 1",
    "warn",
    meaning="The model seems to explain more than there is, so an assumption is off.",
    remedy="check the stated physics, or lower `simulation.dt`",
)
def impossible_share(rows: Rows, limits: Checks) -> str | None:
    share = rows.get("explained_share")
    if share is None or not share.value - 1 > limits.premise + SIGNIFICANT * share.stderr:
        return None
    return with_error(share)


@check(
    "failed Stein check",
    "warn",
    meaning="The learned fields are too strong or too weak overall; the bound still holds.",
    remedy="train longer, or on this case",
)
def stein(rows: Rows, limits: Checks) -> str | None:
    if is_cross_fitted(rows):  # its bound does not depend on the strength of the field
        return None
    if not _judges_a_signal(rows) or ("gain" not in rows and no_signal.evidence(rows, limits)):
        return None
    if (ratio := rows.get("stein_ratio")) is None:
        return "the learned field is zero"
    return None if _within(ratio, 1, limits.stein) else f"ratio {with_error(ratio)}"


@check(
    "∇·v does not cancel",
    "warn",
    meaning="The system EPR should average to zero, and does not, so its pictures are biased.",
    remedy="raise `training.balance_snapshots`, or train longer; or trust only its g part",
)
def unbalanced(rows: Rows, limits: Checks) -> str | None:
    """Its mean vanishes in any steady state. It is judged beside its g part, which the rest has to cancel."""
    if not ({"epr_system", "div_v_g"} <= set(rows) and {"div_v_x", "div_v_p"} & set(rows) and _judges_a_signal(rows)):
        return None
    scale = abs(rows["div_v_g"].value)
    means = {
        "its mean": (rows["epr_system"], limits.balance),
        "that in one shell": (rows.get("epr_system_worst_shell"), limits.shell_balance),
    }
    found = [
        f"{name} is {with_error(mean)}"
        for name, (mean, share) in means.items()
        if mean and not _within(mean, 0, share * scale)
    ]
    return f"{' and '.join(found)}, beside a g part of {scale:.2g}" if found else None


@check(
    "no irreversibility detected",
    "warn",
    meaning="As far as the model can tell, the film could as well be running backwards.",
    remedy="give more data, or train a network for longer; or there may be none to find",
)
def no_signal(rows: Rows, limits: Checks) -> str | None:
    bound = rows.get("epr_bound")
    if bound is None or not _judges_a_signal(rows) or "gain_exact" in rows or is_irreversible(rows):
        return None
    tested = f", and p = {rows['p_reversible'].value:.2g} for detailed balance" if is_cross_fitted(rows) else ""
    return f"the bound is {with_error(bound)}{tested}"


CHECKS = (
    drifting,
    unfamiliar,
    few_samples,
    spurious,
    low_share,
    uncertain_share,
    impossible_share,
    stein,
    unbalanced,
    no_signal,
)
