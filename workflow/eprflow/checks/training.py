"""Checks on the course of a network's training, as its losses.csv records it.

That table has the loss on fixed batches of seen and of held-out snapshots, at a few steps. The loss of v = 0 is zero,
and a better field has a lower one.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from eprflow.checks.base import MINOR, check
from eprflow.config.stages import Checks
from eprflow.estimates import DETECTED, Estimate, Rows, with_error

MONITORED = ["seen_loss", "seen_stderr", "held_out_loss", "held_out_stderr"]
NOISIER = 3  # a factor; in a sound training the noise of the loss grows no faster than the loss


def course(card: Mapping[str, Any], losses: pd.DataFrame | None) -> Rows:
    """Summarise a network's training, up to the weights that were kept.

    Parameters
    ----------
    card, losses
        The model's model.json, and its losses.csv with the step as the index.

    Returns
    -------
    The last `loss_seen` and `loss_held_out`, the least held-out loss `loss_held_out_least`, and the factor
    `loss_noise_growth`. There are no rows for a model that has no such record.
    """
    if losses is None or not set(MONITORED) <= set(losses):
        return {}
    points = losses[MONITORED].dropna().loc[: card.get("run", {}).get("chosen_step")]
    if points.empty:
        return {}
    seen, seen_error, held_out, held_out_error = points.to_numpy().T
    least = held_out.argmin()
    rows = {
        "loss_seen": Estimate(seen[-1], seen_error[-1]),
        "loss_held_out": Estimate(held_out[-1], held_out_error[-1]),
        "loss_held_out_least": Estimate(held_out[least], held_out_error[least]),
    }
    noise = np.hypot(seen_error, held_out_error)
    if noise.all() and seen.all():
        expected = noise * np.maximum(np.abs(seen[-1] / seen), 1)  # a stronger field may be noisier in proportion
        rows["loss_noise_growth"] = Estimate(noise[-1] / expected.min(), 0.0)
    return rows


@check(
    "overfitting",
    "warn",
    meaning="The network has memorised its training snapshots, so its fields hold structure that is not there.",
    remedy="set `training.validation` to 0.15, which stops training in time; more replicas or frames then teach more",
)
def overfitting(rows: Rows, limits: Checks) -> str | None:
    """Report a held-out loss that is clearly above the seen one, and that has risen during training.

    The gap alone would not do, since a few held-out replicas may by chance have a weaker signal than the others.
    """
    if "loss_seen" not in rows:
        return None
    seen, held_out, least = rows["loss_seen"], rows["loss_held_out"], rows["loss_held_out_least"]
    allowed_gap = max(MINOR * abs(seen.value), DETECTED * math.hypot(seen.stderr, held_out.stderr))
    if held_out.value - seen.value <= allowed_gap or held_out.value - least.value <= least.stderr:
        return None
    return (
        f"the loss is {with_error(seen)} on training snapshots, but on held-out ones it has risen from"
        f" {with_error(least)} to {with_error(held_out)}"
    )


@check(
    "noisy training",
    "warn",
    meaning="The network has grown ripples, which add to the learned EPR. More data or more steps do not remove them.",
    remedy="lower `model.layers` and raise `training.batch`; if there is no pair force, set `model.cutoff` to 1",
)
def noisy(rows: Rows, limits: Checks) -> str | None:
    """Report a loss whose scatter among fixed batches has grown, in a model whose EPR is well above its own bound.

    The probe of the divergence has a variance that grows with the field's derivatives, so that scatter shows ripples.
    """
    growth, stein = rows.get("loss_noise_growth"), rows.get("stein_ratio")
    if growth is None or stein is None or growth.value <= NOISIER or stein.value >= 1 - limits.stein / 2:
        return None
    return f"the scatter of the loss among batches grew by a factor of {growth.value:.0f} during training"


CHECKS = (overfitting, noisy)
