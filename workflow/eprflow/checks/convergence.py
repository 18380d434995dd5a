"""Checks that the data are stationary and plentiful, and that the model has learned them.

Each EPR is in k_B per particle and unit time. Comparisons are written so that a NaN raises the warning.
"""

from eprflow.checks.base import check
from eprflow.config.stages import Checks
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, is_cross_fitted, is_irreversible, with_error

RARE = 1e-4  # a correlation between snapshots counts if independent ones would show it less often than this


def at_equilibrium(rows: Rows) -> bool:
    """Return whether the force law says that the EPR is exactly zero."""
    return "epr_exact" in rows and rows["epr_exact"].value == 0


def _agrees(measured: Estimate, expected: float, tolerance: float) -> bool:
    return abs(measured.value - expected) <= max(tolerance + 2 * measured.stderr, SIGNIFICANT * measured.stderr)


def _has_a_signal_to_judge(rows: Rows) -> bool:
    return "independent_samples" in rows and rows["snapshots"].value > 1 and not at_equilibrium(rows)


@check(
    "not yet stationary",
    "warn",
    meaning="The system is still changing, while the method describes a steady state.",
    remedy="lengthen `simulation.burn_in`, or raise `data.skip`",
)
def drifting(rows: Rows, limits: Checks) -> str | None:
    """Compare the structure of the first frame with that of the later half, as `stationarity.drift` measures it."""
    if "drift" not in rows or rows["drift"].value <= max(limits.drift, rows["drift_by_chance"].value):
        return None
    return (
        "from the first frame to the later half, the particles' mean local packing or position changes by"
        f" {with_error(rows['drift'])} of its spread among them"
    )


@check(
    "neighbourhoods unlike the training data",
    "warn",
    meaning="The model is guessing at arrangements that it has hardly seen.",
    remedy="refit the model to this case, or train on it",
)
def unfamiliar(rows: Rows, limits: Checks) -> str | None:
    """Measure the share of particles whose local packing and nearest distance were among the rarest in training."""
    share = rows.get("unfamiliar_share")
    if share is None or share.value <= limits.unfamiliar_share:
        return None
    return f"{share.value:.0%} of the particles have surroundings that were rare in the training data"


@check(
    "too few independent samples",
    "warn",
    meaning="The error bars rest on so little data that they are uncertain themselves.",
    remedy="record for longer, or evaluate more snapshots or replicas",
)
def few_samples(rows: Rows, limits: Checks) -> str | None:
    """Count the independent samples. A network's snapshots count in full unless an F test finds them correlated."""
    if "independent_samples" not in rows:
        return None
    are_correlated = is_cross_fitted(rows) or rows["correlation_by_chance"].value < RARE
    count = rows["independent_samples" if are_correlated else "snapshots"].value
    least = max(limits.independent_samples, 2)
    return None if count >= least else f"the data are worth about {count:.0f}, and at least {least:g} are needed"


@check(
    "entropy production at equilibrium",
    "warn",
    meaning="The model finds a current in a system that obeys detailed balance.",
    remedy="train longer",
)
def spurious(rows: Rows, limits: Checks) -> str | None:
    """Measure the learned EPR of an equilibrium system, in which v = 0 (Eq. 19 of the paper)."""
    if "epr_learned" not in rows or not at_equilibrium(rows) or rows["epr_learned"].value <= limits.equilibrium_epr:
        return None
    return f"the learned fields give an EPR of {with_error(rows['epr_learned'])} per particle, which should be 0"


def _explained(share: Estimate) -> str:
    return f"the share of the exact value that the learned fields explain is {with_error(share)}"


@check(
    "low explained share",
    "warn",
    meaning="The pictures hold only part of the true signal.",
    remedy="train longer, or on this case",
)
def low_share(rows: Rows, limits: Checks) -> str | None:
    """Compare the explained share, 1 − E|v̂ − v|²/E|v|² in the metric D⁻¹, with `checks.explained_share`."""
    share = rows.get("explained_share")
    if share is None or share.value >= limits.explained_share or uncertain_share.finding(rows, limits):
        return None
    return _explained(share)


@check(
    "explained share too uncertain",
    "warn",
    meaning="There are too few data to tell how much of the signal the pictures hold.",
    remedy="evaluate more snapshots or replicas",
)
def uncertain_share(rows: Rows, limits: Checks) -> str | None:
    """Report an explained share whose error cannot tell a perfect model from this one, or from one at the threshold."""
    share = rows.get("explained_share")
    if share is None or SIGNIFICANT * share.stderr <= max(1 - limits.explained_share, 1 - share.value):
        return None
    return _explained(share)


@check(
    "explained share above 1",
    "warn",
    meaning="The model seems to explain more than there is, so an assumption is off.",
    remedy="check the stated physics, or lower `simulation.dt`",
)
def impossible_share(rows: Rows, limits: Checks) -> str | None:
    """Report an explained share above 1, which no field can reach if the drift and D are right."""
    share = rows.get("explained_share")
    if share is None or not share.value - 1 > limits.premise + SIGNIFICANT * share.stderr:
        return None
    return _explained(share)


@check(
    "failed Stein check",
    "warn",
    meaning="The learned fields are too strong or too weak overall. The bound still holds.",
    remedy="train longer, or refit the model to this case",
)
def stein(rows: Rows, limits: Checks) -> str | None:
    """Compare with 1 a network's held-out bound over E[v̂·D⁻¹v̂]. The two are equal at the minimum of the loss."""
    if is_cross_fitted(rows):  # the bound of the basis does not depend on the strength of its field
        return None
    if not _has_a_signal_to_judge(rows) or ("gain" not in rows and no_signal.finding(rows, limits)):
        return None
    if (ratio := rows.get("stein_ratio")) is None:
        return "the learned field is zero"
    if _agrees(ratio, 1, limits.stein):
        return None
    return f"the ratio of the bound to the EPR of the learned fields should be one, but is {with_error(ratio)}"


@check(
    "∇·v does not cancel",
    "warn",
    meaning="The system EPR ∇·v averages to zero in a steady state. The learned one does not, so its maps are biased.",
    remedy="raise `training.balance_snapshots`, or train longer; or trust only the orientational part of ∇·v",
)
def unbalanced(rows: Rows, limits: Checks) -> str | None:
    """Compare the mean of ∇·v over all particles with zero (Eq. 13 of the paper). That of a part need not vanish.

    The tolerance is a share of the orientational part ∇_g·v_g, which the other parts have to cancel.
    """
    has_parts = {"epr_system", "div_v_g"} <= set(rows) and ("div_v_x" in rows or "div_v_p" in rows)
    if not (has_parts and _has_a_signal_to_judge(rows)):
        return None
    mean, orientational = rows["epr_system"], rows["div_v_g"]
    if _agrees(mean, 0, limits.balance * abs(orientational.value)):
        return None
    return (
        f"∇·v should average to 0, but averages to {with_error(mean)} over all particles;"
        f" its orientational part is {with_error(orientational)}"
    )


@check(
    "no irreversibility detected",
    "warn",
    meaning="As far as the model can tell, detailed balance holds: the recording could as well run backwards.",
    remedy="give more data, or train a network for longer; or the system may be in equilibrium",
)
def no_signal(rows: Rows, limits: Checks) -> str | None:
    """Report a bound that cannot be told from zero, by the rule of `is_irreversible`."""
    bound = rows.get("epr_bound")
    if bound is None or not _has_a_signal_to_judge(rows) or "gain_exact" in rows or is_irreversible(rows):
        return None
    tested = f", and p = {rows['p_reversible'].value:.2g} for detailed balance" if is_cross_fitted(rows) else ""
    return f"the bound is {with_error(bound)}{tested}"


OF_THE_DATA = (drifting, unfamiliar, few_samples)
OF_THE_MODEL = (spurious, low_share, uncertain_share, impossible_share, stein, unbalanced, no_signal)
CHECKS = (*OF_THE_DATA, *OF_THE_MODEL)
