"""The whole fit, from a trajectory to a field and its held-out bound.

1. `estimators` reduces the data to moves, and `sampling` lays the inputs over a sample of them.
2. A few quick solves on part of the frames give the fields that the further hops pass on.
3. `moments` goes through all frames, and `solving` gives each block of time the weights of the other blocks.
4. `scoring` goes through them again with those weights, and `rates` turns its sums into the bound.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.basis import noise, rates, solving, wide
from eprflow.basis.diffusion import Diffusion, measured_diffusion, stated_diffusion, without_noise
from eprflow.basis.estimators import NO_WINDOWS, Estimator
from eprflow.basis.features import Basis, Weights
from eprflow.basis.frames import Frames
from eprflow.basis.inputs import WIDE, Inputs
from eprflow.basis.moments import Moments, moments_of
from eprflow.basis.sampling import Sample, inputs_for, sample_of
from eprflow.basis.scoring import Field, Scorer
from eprflow.basis.stretches import BLOCKS, spread_over
from eprflow.errors import EprflowError

PILOT = 150_000  # steps in each quick solve
FEWEST_FOR_HOPS = 13  # particles
MOST_HOPS = 6
WORTH_A_HOP = 0.005  # the share of the gain that the last hop must have added, for another to be tried
FEWEST_BLOCKS = 3
CLEARLY_BETTER = 3  # standard errors, by which a more elaborate field must beat the simplest
PERSISTENT = 0.05  # the correlation of consecutive steps from which on a filter may be at work


class Fitted(NamedTuple):
    basis: Basis
    weights: Weights  # the mean of those of all blocks
    diffusion: Diffusion
    sums: xr.Dataset  # from the blocks, each with the weights of the others
    instant_sums: xr.Dataset  # the same for the field that suits the limit of no lag, which has no windows
    gains: dict[str, float]  # by term, as rates
    p_reversible: float


def _with_hops(inputs: Inputs, estimator: Estimator) -> Basis:
    """The first field to be passed on is the force, and each later one is the current of the basis so far."""
    sites, hops = estimator.trajectory.sizes["particle"], list[Weights]()
    if (sites < FEWEST_FOR_HOPS and not inputs.has_chains) or not inputs.radii.size:
        return Basis(inputs)
    chosen = spread_over(estimator.stretches, int(np.clip(4 * PILOT // sites, FEWEST_BLOCKS, BLOCKS)))
    length = max(PILOT // (len(chosen) * sites), 1)
    every, plain = np.ones(len(chosen), bool), dataclasses.replace(inputs, bumps=(), reaches=NO_WINDOWS)
    while len(hops) < MOST_HOPS:
        # Each solve takes other frames where there are enough, so that their noise does not add up.
        pieces = [
            stretch._replace(block=block, starts=stretch.starts[len(hops) * length % len(stretch.starts) :][:length])
            for block, stretch in enumerate(chosen)
        ]
        basis = Basis(plain, tuple(hops))
        moments = moments_of(basis, estimator, pieces, of_force=not hops)
        gains = solving.gains(moments)
        if len(hops) > 1:
            newest = gains[basis.terms[-1].name]
        else:
            newest = sum(
                gain for name, gain in gains.items() if name.startswith(("neighbours", "bond", "chains", "hop"))
            )
        if not newest > WORTH_A_HOP * sum(gains.values()):
            break
        hops.append(solving.solved(basis, moments, every)[0])
    return Basis(inputs, tuple(hops))


def _diffusion(inputs: Inputs, estimator: Estimator, sample: Sample) -> Diffusion:
    stated = stated_diffusion(inputs, estimator.system)
    if inputs.variables.from_steps:
        return measured_diffusion(inputs, sample, estimator.lag, len(stated))
    return Diffusion(np.stack([np.diag(diagonal) for diagonal in stated])[:, None], lag=0.0)


def has_smooth_steps(sample: Sample) -> bool:
    """Whether any coordinate keeps its direction from step to step, beyond a steady drift.

    A filter that only looks back does that, and windows then find irreversibility even at equilibrium.
    """
    is_followed = sample.later_steps[:, -1] > 0
    steps, later = (
        part[is_followed, :-1] - sample.steps[:, :-1].mean(0) for part in (sample.steps, sample.later_steps)
    )
    least = max(PERSISTENT, noise.CLEAR / math.sqrt(max(len(steps), 1)))
    return bool(np.any((steps * later).sum(0) > least * (steps**2).sum(0)))


def described(sums: xr.Dataset, estimator: Estimator, reach: int, is_smooth: bool) -> xr.Dataset:
    """One field's sums, with what `rates.py` needs to know of them."""
    return sums.assign_attrs(
        reach=reach,
        is_smooth=is_smooth,
        states_diffusion=bool(estimator.system.eps),
        species_names=[species.name for species in estimator.system.species],
    )


def _candidates(basis: Basis, moments: Moments) -> list[list[Weights]]:
    """For each block, the weights from the other blocks: without windows, with them, and of a wide series."""
    numbers, folds = np.arange(len(moments.counts)), []
    for block in numbers:
        others = (numbers != block) & (moments.counts > 0)
        of_wide = [wide.solved_wide(basis.inputs, moments, others)] if WIDE in moments.sums else []
        folds.append([*solving.solved(basis, moments, others), *of_wide])
    if all(windowed.keys() == instant.keys() for instant, windowed, *_ in folds):
        return [[instant, *rest] for instant, _, *rest in folds]
    return folds


def _mean(folds: Sequence[Weights]) -> Weights:
    names = dict.fromkeys(name for weights in folds for name in weights)
    return {name: np.sum([each[name] for each in folds if name in each], 0) / len(folds) for name in names}


def _p_reversible(basis: Basis, moments: Moments) -> float:
    """Of several tests, the least p-value times their number."""
    tests = [solving.p_reversible(basis, moments)]
    tests += wide.p_reversible_wide(basis.inputs, moments) if WIDE in moments.sums else []
    return min(len(tests) * min(tests), 1.0)


def fitted(estimator: Estimator) -> Fitted:
    """Fit the basis to all frames, and score each block of time with the weights of the others."""
    sample = sample_of(estimator)
    basis = _with_hops(inputs_for(estimator, sample), estimator)
    moments = moments_of(basis, estimator, estimator.stretches)
    if np.count_nonzero(moments.counts) < FEWEST_BLOCKS:
        raise EprflowError(f"steps start from fewer than {FEWEST_BLOCKS} frames or blocks of time: give more frames")
    folds = _candidates(basis, moments)
    means = [_mean(candidate) for candidate in zip(*folds, strict=True)]
    reaches, denoising = [basis.reach(weights) for weights in means], without_noise(basis.variables, sample)

    def fields(block: int, frames: Frames) -> list[Field]:
        each = basis.fields(frames, *folds[block])
        rivals = [Field(whole, each[0] if reach else whole) for whole, reach in zip(each, reaches, strict=True)]
        return rivals if denoising is None else [*rivals, Field(*[each[0] @ denoising] * 2)]

    diffusion = _diffusion(basis.inputs, estimator, sample)
    scored = Scorer(basis.inputs, diffusion, estimator).score(estimator.stretches, fields)
    best, sums = 0, described(scored.isel(field=0), estimator, 0, is_smooth=False)
    instant_sums = sums if denoising is None else described(scored.isel(field=-1), estimator, 0, is_smooth=False)
    is_smooth = rates.rates_of(sums).has_memory or has_smooth_steps(sample)
    for number, reach in list(enumerate(reaches))[1:]:
        rival = described(scored.isel(field=number), estimator, reach, is_smooth=bool(reach) and is_smooth)
        if (gain := rates.gain(sums, rival)["epr_bound"]).value > CLEARLY_BETTER * gain.stderr:
            best, sums, instant_sums = number, rival, instant_sums if reach else rival
    gains = {name: float(gain / estimator.lag) for name, gain in solving.gains(moments).items() if name in means[best]}
    return Fitted(basis, means[best], diffusion, sums, instant_sums, gains, _p_reversible(basis, moments))
