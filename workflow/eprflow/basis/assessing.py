"""From a trajectory to a model, with the rows that it gives the summary. docs/results.md defines each of them."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.basis import rates, solving
from eprflow.basis.common_motion import allowing_for_leaks, common_motion
from eprflow.basis.estimators import Estimator, FromSteps, estimator_for
from eprflow.basis.features import Basis
from eprflow.basis.fitting import described, fitted
from eprflow.basis.frames import Frames
from eprflow.basis.links import doubtful_share
from eprflow.basis.model import BasisModel, Rows
from eprflow.basis.scoring import Field, Scorer
from eprflow.basis.stretches import Stretch
from eprflow.basis.trends import trend_epr
from eprflow.config import stages
from eprflow.estimates import Estimate, is_irreversible
from eprflow.models import marks
from eprflow.models.saved import card_for
from eprflow.storage import trajectories

# The estimate at zero lag is given only within these limits.
MOST_BEND = 0.1  # the share by which the mean or the variance of s leaves a straight line within one frame
MOST_ERROR = 0.25  # relative
# A network is likely to add to the bound if so much of it is nonlinear, and if it is so many errors large.
NONLINEAR, PLENTY = 0.1, 20

LINEAR_INPUTS = ("one", "even", "odd", "offsets", "each other", "all channels", "bends")
INPUTS_OF_ONE_SIGHTING = (
    "one",
    "even",
    "odd",
    "bumps",
    "walls",
)  # those which need neither neighbours nor other frames
INPUTS_FROM_OTHER_FRAMES = ("offsets", "each other", "bends", "window", "approaches")


def _exact(value: float) -> Estimate:
    return Estimate(float(value), 0.0)


def _flags(**flags: bool) -> Rows:
    return {name: _exact(1) for name, is_set in flags.items() if is_set}


def _share_from(inputs: Collection[str], basis: Basis, gains: dict[str, float]) -> float:
    """The share of the gain that is due to terms with these inputs, whatever number or word ends their names."""
    chosen = [term.name for term in basis.terms if term.input.startswith(tuple(inputs))]
    return sum(gains.get(name, 0) for name in chosen) / sum(gains.values()) if any(gains.values()) else 0.0


def bound_rows(sums: xr.Dataset, estimator: Estimator) -> Rows:
    """The bound, its parts and its course with the lag, from a field's held-out sums."""
    recipe = rates.rates_of(sums)
    figures = rates.jackknifed(recipe.figures, sums)
    still = estimator.variables.slices.keys() - estimator.variables.moving.keys()
    left_out = {"epr_estimate", "variance", "bend", *(f"epr_bound_{name}" for name in still)}
    rows = {name: row for name, row in figures.items() if name.partition("[")[0] not in left_out}

    # A field of zero has no scatter. But even one useless feature would be uncertain by this much.
    steps, frames = float(sums["count"].sum()), float(sums["frames"].sum())
    interval = estimator.lag if recipe.recipe else estimator.lag * estimator.waiting
    for name, count in (("epr_bound", steps), ("epr_bound_whole", frames)):
        rows[name] = Estimate(rows[name].value, max(rows[name].stderr, 2 / (count * interval)))
    rows |= rates.jackknifed(lambda totals: {"epr_learned": totals["local"] / totals["present"]}, sums)
    rows |= {"snapshots": _exact(frames), "independent_samples": _exact(sums.sizes["block"])}
    if recipe.recipe is None:
        return rows
    is_smooth, has_faded = recipe.has_memory, recipe.recipe.has_faded
    flags = _flags(smooth_motion=is_smooth, memory_unresolved=not has_faded, stated_diffusion_used=recipe.takes_stated)
    return rows | flags | {"frame_interval": _exact(estimator.lag)}


def _against_the_stated_diffusion(sums: xr.Dataset, rows: Rows) -> Rows:
    """The noise along the field at zero lag, over what the stated D gives. Localisation noise and blur drop out."""
    if not (sums.attrs["states_diffusion"] and "frame_interval" in rows and is_irreversible(rows)):
        return {}
    recipe = rates.rates_of(sums)
    if recipe.has_memory or not sums["stated"].any():
        return {}
    return rates.jackknifed(
        lambda totals: {"noise_over_stated": recipe.at_zero_lag(totals)["variance"] / recipe.stated_variance(totals)},
        sums,
    )


def _estimate(sums: xr.Dataset, rows: Rows) -> Rows:
    """The rate at zero lag, if the data lie close enough to a straight line for that."""
    if "frame_interval" not in rows or "smooth_motion" in rows or not is_irreversible(rows):
        return {}
    recipe, bound = rates.rates_of(sums), rows["epr_bound"]
    figures = rates.jackknifed(recipe.at_zero_lag, sums)
    estimate = figures["epr_estimate"]
    is_precise = 0 < estimate.stderr < MOST_ERROR * estimate.value
    agrees = estimate.value >= bound.value - 2 * math.hypot(bound.stderr, estimate.stderr)
    is_straight = figures["bend"].value <= MOST_BEND and not recipe.has_memory
    return {"epr_estimate": estimate} if is_precise and agrees and is_straight else {}


def _other_causes(estimator: Estimator, basis: Basis) -> Rows:
    """What could give time a direction in the frames, though the system has none."""
    if not isinstance(estimator, FromSteps):
        return {}
    if estimator.tracks is None:
        return {"epr_trend": _exact(trend_epr(estimator, basis.inputs))}
    is_tracked = estimator.trajectory.attrs.get("open_view")  # a simulator states its box, and knows who is who
    return {"doubtful_links": _exact(doubtful_share(estimator))} if is_tracked else {}


def _common_motion(estimator: Estimator, choice: str) -> Rows:
    """Its rows. From here on the estimator leaves it out of the steps, if they say so."""
    if not (isinstance(estimator, FromSteps) and estimator.tracks):
        return {}
    rows = common_motion(estimator, choice)
    estimator.relative = "common_motion_subtracted" in rows
    return rows


def gains_table(gains: dict[str, float]) -> pd.DataFrame:
    """A model's `losses`: what each term adds, and the loss that is left after it."""
    table = pd.DataFrame(list(gains.items()) or [("none", 0.0)], columns=["term", "gain"])
    return table.assign(loss=-table["gain"].cumsum()).set_axis(pd.RangeIndex(1, len(table) + 1, name="step"))


def fit_basis(trajectory: xr.Dataset, settings: stages.Model, threads: int = 1) -> BasisModel:
    """Fit the basis to all frames of an observed system, and measure it by cross-fitting.

    Parameters
    ----------
    trajectory
        As the workflow imports it.
    settings
        The config's section `model`.
    threads
        How many stretches of the recording are worked on at once. It does not change the result.
    """
    estimator = estimator_for(trajectory, threads)
    rows = _common_motion(estimator, settings.common_motion)
    fit = fitted(estimator)
    rows |= bound_rows(fit.sums, estimator) | {"p_reversible": _exact(fit.p_reversible)}
    rows |= allowing_for_leaks(rows)
    rows |= _estimate(fit.instant_sums, rows) | _against_the_stated_diffusion(fit.instant_sums, rows)
    rows |= _other_causes(estimator, fit.basis)

    bound = rows["epr_bound"]
    gains = fit.gains or dict.fromkeys(fit.weights, bound.value / max(len(fit.weights), 1))
    if "doubtful_links" in rows:
        rows["epr_bound_open_to_swaps"] = _exact(
            bound.value * (1 - _share_from(INPUTS_OF_ONE_SIGHTING, fit.basis, gains))
        )
    linear = [term.name for term in fit.basis.terms if term.input.rstrip(" 0123456789") in LINEAR_INPUTS]
    is_nonlinear = sum(gains.get(name, 0) for name in linear) < (1 - NONLINEAR) * sum(gains.values())
    is_open_to_a_network = not (fit.basis.inputs.steps_differ or "smooth_motion" in rows or settings.refine)
    rows |= _flags(refining_may_pay=is_nonlinear and is_open_to_a_network and bound.value > PLENTY * bound.stderr)

    everything = trajectories.everything(trajectory)
    card = card_for(trajectory.attrs, settings.model_dump()) | marks.of_training([(trajectory, everything)], 0.0)
    card |= {"v0": [trajectory.attrs.get("v0", 0.0)] * 2, "resolution": []}
    card["trained_on"] = [trajectories.describe(trajectory, everything)]
    card["share_from_other_frames"] = (
        1.0 if fit.basis.inputs.steps_differ else _share_from(INPUTS_FROM_OTHER_FRAMES, fit.basis, gains)
    )
    model = BasisModel(card, fit.basis, fit.weights, fit.diffusion)
    model.rows, model.losses = rows, gains_table(gains)
    return model


def estimator_of(model: BasisModel, trajectory: xr.Dataset, threads: int = 1) -> Estimator:
    """The estimator that shows this trajectory to the model as its own was shown."""
    estimator = estimator_for(trajectory, threads)
    if isinstance(estimator, FromSteps):
        estimator.relative = model.is_relative
    return estimator


def scored(model: BasisModel, estimator: Estimator, stretches: Sequence[Stretch], refined: bool = True) -> xr.Dataset:
    """The sums of the model's field as it stands, which hold only on stretches that it was not fitted to."""
    basis, reach = model.basis_for(estimator.system), model.basis.reach(model.weights)
    without_windows = {term.name: model.weights[term.name] for term in basis.terms
                       if term.name in model.weights and not term.reach}  # fmt: skip

    def fields(block: int, frames: Frames) -> list[Field]:
        whole, instant = basis.fields(frames, model.weights, without_windows)
        added = model.refinement.field(estimator.system, frames) if refined and model.refinement else 0
        whole += added
        return [Field(whole, instant + added if reach else whole)]

    sums = Scorer(basis.inputs, model.diffusion, estimator).score(stretches, fields).isel(field=0)
    return described(sums, estimator, reach, is_smooth="smooth_motion" in model.rows)


def rows_on_other_frames(model: BasisModel, trajectory: xr.Dataset) -> Rows:
    """The summary's rows for a recording that the model has not seen."""
    estimator = estimator_for(trajectory)
    rows = _common_motion(estimator, model.card["model"].get("common_motion", "auto"))
    sums = scored(model, estimator, estimator.stretches)
    by_block = sums["entropy"].sum(["species", "part"]).values
    p_reversible = solving.share_as_large(solving.random_signs(len(by_block), solving.FLIPS) @ by_block)
    rows |= bound_rows(sums, estimator) | {"p_reversible": _exact(p_reversible)}
    rows |= allowing_for_leaks(rows)
    rows |= _other_causes(estimator, model.basis_for(estimator.system))
    if "doubtful_links" in rows:
        share = np.nan_to_num(model.rows.get("epr_bound_open_to_swaps", model.rows["epr_bound"]).value)
        rows["epr_bound_open_to_swaps"] = _exact(rows["epr_bound"].value * share / (model.rows["epr_bound"].value or 1))
    return rows
