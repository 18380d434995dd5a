"""The whole fit, from a trajectory to a model and its bound on the EPR. Start at `fit_basis`.

1. `estimators.py` reduces the data to steps, and `sampling.py` measures their scales.
2. `features.py` gives each step features that change sign under time reversal.
3. `solving.py` sums the features in each block of time, and gives each block the weights that the other blocks favour.
4. `rates.py` scores each block with those weights, and turns the scores into the bound.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from eprflow.basis import artefacts, rates, solving
from eprflow.basis.diffusion import Diffusion, denoising_matrix, local_diffusion
from eprflow.basis.estimators import NO_WINDOWS, Estimator, FromSteps, estimator_for
from eprflow.basis.features import Basis, Term, Weights
from eprflow.basis.frames import BLOCKS, Frames, Stretch, spread_over
from eprflow.basis.model import BasisModel
from eprflow.basis.rates import Field, Rates, Scorer, exact, flags
from eprflow.basis.sampling import Scales, draw_sample, measure_scales
from eprflow.config import stages
from eprflow.errors import EprflowError
from eprflow.estimates import IRREVERSIBLE, Estimate, Rows
from eprflow.models import signatures
from eprflow.models.saved import card_for
from eprflow.storage import trajectories

FEWEST_BLOCKS = 3
CLEARLY_BETTER = 3  # a more elaborate field must beat the simplest by so many standard errors
PILOT = 150_000  # the steps in each of the quick solves that give the hops
FEWEST_FOR_HOPS = 13  # particles, unless they form chains
MOST_HOPS = 6
WORTH_A_HOP = 0.005  # another hop is tried if the last one added this share of the gain
CROWD = 8  # from this many particles in a frame on, their mean step shows the stage and hardly any single particle
NONLINEAR, PLENTY = 0.1, 20  # a network may add to a bound that has this nonlinear share and is so many errors large


class Fit(NamedTuple):
    basis: Basis
    weights: Weights  # the mean over all blocks of time
    diffusion: Diffusion
    sums: xr.Dataset  # each block's scores with the weights of the other blocks
    instant_sums: xr.Dataset  # the same for the field that suits the limit of zero lag, which has no windows
    gains: dict[str, float]  # the rate that each term adds
    p_reversible: float


def fit_basis(trajectory: xr.Dataset, settings: stages.Model, threads: int = 1) -> BasisModel:
    """Fit the basis to all frames of an observed system, and bound its entropy production rate from below.

    For any field F, the entropy s = F∘Δ of steps Δ that take a time τ gives EPR ≥ 2 ⟨s⟩² / (τ Var s). This is the
    thermodynamic uncertainty relation. The best F in the basis follows from one linear solve. Each block of time is
    scored with the F that the other blocks give, so fitting noise cannot raise the bound.

    Parameters
    ----------
    trajectory
        A trajectory as the workflow imports it, with steps, recorded forces or velocities, in any dimension and units.
    settings
        The config's section `model`.
    threads
        The number of stretches of the recording that are worked on at once. It does not change the result.

    Returns
    -------
    The model. Its `rows` are those of docs/results.md, with rates in k_B per particle and unit of the data's time.
    """
    estimator = estimator_for(trajectory, threads)
    rows = _handle_common_motion(estimator, settings.common_motion)
    fit = cross_fit(estimator)
    rows |= Rates(fit.sums).bound_rows(estimator) | exact(p_reversible=fit.p_reversible)
    rows = artefacts.allowing_for_leaks(rows)
    rows |= Rates(fit.instant_sums).zero_lag_rows(rows) | _artefact_rows(estimator, fit.basis.scales)

    bound, steps_differ = rows["epr_bound"], fit.basis.scales.steps_differ
    gains = fit.gains or dict.fromkeys(fit.weights, bound.value / max(len(fit.weights), 1))

    def share(is_counted: Callable[[Term], bool]) -> float:
        counted = sum(gains.get(term.name, 0) for term in fit.basis.terms if is_counted(term))
        return counted / sum(gains.values()) if any(gains.values()) else 0.0

    if "doubtful_links" in rows:
        rows |= exact(epr_bound_open_to_swaps=bound.value * (1 - share(lambda term: term.needs == "one site")))
    is_nonlinear = share(lambda term: not term.is_linear) > NONLINEAR
    suits_a_network = not (steps_differ or "smooth_motion" in rows or settings.refine)
    rows |= flags(refining_may_pay=is_nonlinear and suits_a_network and bound.value > PLENTY * bound.stderr)

    everything = trajectories.everything(trajectory)
    card = card_for(trajectory.attrs, settings.model_dump()) | signatures.for_card([(trajectory, everything)], 0.0)
    card |= {"v0": [trajectory.attrs.get("v0", 0.0)] * 2, "resolution": []}
    card["trained_on"] = [trajectories.describe(trajectory, everything)]
    card["share_from_other_frames"] = 1.0 if steps_differ else share(lambda term: term.needs == "other frames")
    model = BasisModel(card, fit.basis, fit.weights, fit.diffusion)
    model.rows, model.losses = rows, gains_table(gains)
    return model


def cross_fit(estimator: Estimator) -> Fit:
    """Fit the basis to all frames, and score each block of time with the weights of the other blocks."""
    sample = draw_sample(estimator)
    basis = _basis_with_hops(measure_scales(estimator, sample), estimator)
    moments = solving.measure_moments(basis, estimator, estimator.stretches)
    if np.count_nonzero(moments.counts) < FEWEST_BLOCKS:
        raise EprflowError(f"steps start from fewer than {FEWEST_BLOCKS} frames or blocks of time: give more frames")

    # Each block gets several candidate fields. The first has no windows.
    numbers = np.arange(len(moments.counts))
    folds = [solving.solve(basis, moments, (numbers != block) & (moments.counts > 0)) for block in numbers]
    if all(windowed.keys() == instant.keys() for instant, windowed, *_ in folds):
        folds = [[instant, *rest] for instant, _, *rest in folds]
    means = [_mean_weights(candidate) for candidate in zip(*folds, strict=True)]
    reaches, denoising = [basis.reach(weights) for weights in means], denoising_matrix(basis.layout, sample)

    def fields(block: int, frames: Frames) -> list[Field]:
        each = basis.fields(frames, *folds[block])
        candidates = [Field(whole, each[0] if reach else None) for whole, reach in zip(each, reaches, strict=True)]
        return candidates if denoising is None else [*candidates, Field(each[0] @ denoising)]

    diffusion = local_diffusion(basis.scales, estimator, sample)
    scores = Scorer(basis.scales, diffusion, estimator).score(estimator.stretches, fields)
    best, sums, instant_sums = 0, scores.isel(field=0), scores.isel(field=0 if denoising is None else -1)
    is_smooth = Rates(sums).has_memory or artefacts.has_smooth_steps(sample)
    for number, reach in enumerate(reaches[1:], start=1):
        rival = scores.isel(field=number).assign_attrs(reach=reach, is_smooth=bool(reach) and is_smooth)
        gain = rates.gain(sums, rival)["epr_bound"]
        if gain.value > CLEARLY_BETTER * gain.stderr:
            best, sums, instant_sums = number, rival, instant_sums if reach else rival
    gains = {name: float(gain / estimator.lag) for name, gain in solving.gains(moments).items() if name in means[best]}
    return Fit(basis, means[best], diffusion, sums, instant_sums, gains, solving.p_reversible(basis, moments))


def _mean_weights(folds: Sequence[Weights]) -> Weights:
    names = dict.fromkeys(name for weights in folds for name in weights)
    return {name: np.sum([each[name] for each in folds if name in each], 0) / len(folds) for name in names}


def _basis_with_hops(scales: Scales, estimator: Estimator) -> Basis:
    """Add hops for as long as they pay. The first hop passes on the force, and each later one the current so far."""
    if not scales.radii.size or (estimator.sites < FEWEST_FOR_HOPS and not scales.has_chains):
        return Basis(scales)
    chosen = spread_over(estimator.stretches, int(np.clip(4 * PILOT // estimator.sites, FEWEST_BLOCKS, BLOCKS)))
    length = max(PILOT // (len(chosen) * estimator.sites), 1)
    plain, hops = dataclasses.replace(scales, bumps=(), reaches=NO_WINDOWS), list[Weights]()
    while len(hops) < MOST_HOPS:
        # Each solve takes other frames where there are enough, so that the noise of the solves does not add up.
        pieces = [
            stretch._replace(block=block, starts=stretch.starts[len(hops) * length % len(stretch.starts) :][:length])
            for block, stretch in enumerate(chosen)
        ]
        basis = Basis(plain, tuple(hops))
        moments = solving.measure_moments(basis, estimator, pieces, of_force=not hops)
        gains = solving.gains(moments)
        newest = basis.terms[-1:] if len(hops) > 1 else [term for term in basis.terms if term.needs == "neighbours"]
        if not sum(gains[term.name] for term in newest) > WORTH_A_HOP * sum(gains.values()):
            break
        hops.append(solving.solve(basis, moments, np.ones(len(chosen), bool))[0])
    return Basis(scales, tuple(hops))


def _handle_common_motion(estimator: Estimator, choice: str) -> Rows:
    """Fit the particles' mean step as a time series, and make the estimator subtract that step if `choice` says so.

    The choice "auto" subtracts the common motion of a crowd, unless that motion is seen to be reversible.
    """
    if not (isinstance(estimator, FromSteps) and estimator.tracks):
        return {}
    path, count = artefacts.common_path(estimator)
    rows = exact(particles_in_a_frame=count)
    try:
        fit = cross_fit(FromSteps(path, estimator.threads))
    except EprflowError:  # the frames are too few to tell, or the centre of mass is held in place
        is_suspect = True
    else:
        whole = rates.jackknifed(Rates(fit.sums).figures, fit.sums)["epr_bound"]
        rows["epr_common_motion"] = Estimate(whole.value / count, whole.stderr / count)
        rows |= exact(p_common_motion=fit.p_reversible)
        is_suspect = fit.p_reversible < IRREVERSIBLE
    if choice == "subtract" or (choice == "auto" and is_suspect and count >= CROWD):
        estimator.subtract_common_motion()
    return rows | flags(common_motion_subtracted=estimator.is_relative)


def _artefact_rows(estimator: Estimator, scales: Scales) -> Rows:
    """Measure the trend of a single site, or the swaps among tracked particles."""
    if not estimator.layout.from_steps:
        return {}
    if estimator.tracks is None:
        return exact(epr_trend=artefacts.trend_epr(estimator, scales.modes))
    is_tracked = estimator.trajectory.attrs.get("open_view")  # a simulator states its box, and never swaps particles
    return exact(doubtful_links=artefacts.doubtful_share(estimator)) if is_tracked else {}


def gains_table(gains: dict[str, float]) -> pd.DataFrame:
    """Return a model's table `losses`, with the rate that each term adds and the loss that is left after it."""
    table = pd.DataFrame(list(gains.items()) or [("none", 0.0)], columns=["term", "gain"])
    return table.assign(loss=-table["gain"].cumsum()).set_axis(pd.RangeIndex(1, len(table) + 1, name="step"))


# ----- A fitted model on other frames


def estimator_of(model: BasisModel, trajectory: xr.Dataset, threads: int = 1) -> Estimator:
    """Return an estimator that treats the common motion as it was treated when the model was fitted."""
    estimator = estimator_for(trajectory, threads)
    if isinstance(estimator, FromSteps) and "common_motion_subtracted" in model.rows:
        estimator.subtract_common_motion()
    return estimator


def scored(model: BasisModel, estimator: Estimator, stretches: Sequence[Stretch], refined: bool = True) -> xr.Dataset:
    """Return the sums of the model's field. They give a bound only on stretches that the model was not fitted to."""
    basis, reach = model.basis_for(estimator.system), model.basis.reach(model.weights)
    windowed = {term.name for term in basis.terms if term.reach}
    without_windows = {name: weights for name, weights in model.weights.items() if name not in windowed}

    def fields(block: int, frames: Frames) -> list[Field]:
        whole, instant = basis.fields(frames, model.weights, without_windows)
        added = model.refinement.field(estimator.system, frames) if refined and model.refinement else 0
        return [Field(whole + added, instant + added if reach else None)]

    sums = Scorer(basis.scales, model.diffusion, estimator).score(stretches, fields).isel(field=0)
    return sums.assign_attrs(reach=reach, is_smooth="smooth_motion" in model.rows)


def rows_on_other_frames(model: BasisModel, trajectory: xr.Dataset) -> Rows:
    """Bound the EPR of a recording that the model has not seen, with the model's field as it stands.

    Parameters
    ----------
    model
        A model from `fit_basis`.
    trajectory
        Another recording of the same system, in the same units.

    Returns
    -------
    The summary's rows, as for `fit_basis` but without the estimate at zero lag.
    """
    estimator = estimator_for(trajectory)
    rows = _handle_common_motion(estimator, model.card["model"].get("common_motion", "auto"))
    sums = scored(model, estimator, estimator.stretches)
    by_block = sums["entropy"].sum(["species", "variable"]).values
    p_reversible = solving.p_value(solving.random_signs(len(by_block)) @ by_block)
    rows |= Rates(sums).bound_rows(estimator) | exact(p_reversible=p_reversible)
    rows = artefacts.allowing_for_leaks(rows) | _artefact_rows(estimator, model.basis_for(estimator.system).scales)
    if "doubtful_links" in rows:
        fitted_bound = model.rows["epr_bound"]
        open_to_swaps = np.nan_to_num(model.rows.get("epr_bound_open_to_swaps", fitted_bound).value)
        rows |= exact(epr_bound_open_to_swaps=rows["epr_bound"].value * open_to_swaps / (fitted_bound.value or 1))
    return rows
