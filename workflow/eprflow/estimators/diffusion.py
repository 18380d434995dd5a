"""One diffusion coefficient from the covariances of steps, free of localisation noise and of motion blur.

Let C_k be the mean product of a coordinate's steps that are k frames apart. A camera that takes a frame every τ gives

    C_0 = 2Dτ + 2s,   C_1 = −s,   s = σ² − 2RDτ

for free diffusion, and no covariance beyond that (Berglund, Phys. Rev. E 82, 011917, 2010). Here σ is the error of a
position, and R is a sixth of the exposure over τ. So C_0 + 2 C_1 = 2Dτ, whatever σ and R are (Vestergaard, Blainey
and Flyvbjerg, Phys. Rev. E 89, 022726, 2014). The steps show σ and R only through the offset s.

Drift, swimming, inertia and a trap add a velocity that lasts for several frames. Its covariance is taken to decay
exponentially, and to oscillate if it turns. It is fitted from C_2 on, where the camera adds nothing, and is
then taken out of C_0 and C_1.

A slow detector or a smoothing filter spreads each step over a few frames, and so adds to C_2 and beyond. It leaves the
sum C_0 + 2 C_1 + 2 C_2 + ... as it was. If the first fit fails, that sum is taken further, and the decay is fitted
after it.

`eprflow inspect` prints these values. No bound on the EPR rests on them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from eprflow.estimates import DETECTED, SIGNIFICANT, Estimate
from eprflow.estimators.increments import FEWEST_STEPS
from eprflow.estimators.sampling import SAMPLE_OF_STEPS, clips
from eprflow.physics.state import State, cross, dot
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories


class Lags(NamedTuple):
    """Frames between two steps. The camera reaches over fewer than `first_fitted`, and `longest` is the last used."""

    first_fitted: int
    longest: int


UNFILTERED, FILTERED = Lags(2, 6), Lags(5, 16)
LEAST_KEPT = 0.5  # the share of the steps that must be followed for that long, or else the longest lag is lowered
MOST_FRAMES = 40_000  # these give the D of one bead to about 1%
BLOCKS, RESAMPLES = 48, 200  # of the bootstrap
DECAYS = np.geomspace(1e-4, 1.5, 600)  # the rates, per frame, at which a lasting velocity may be lost
TURNS = np.linspace(0, 1, 101)  # the angles through which it may turn in a frame
BY_CHANCE = 4  # times its variance, which the square of a misfit seldom exceeds
AMPLIFIED = 7  # the error of 2Dτ over the misfit of the decay
FULL_BLUR = 1 / 6  # R for a shutter that never closes
LEAST_DIFFUSIVE = 0.1  # the share of the mean square step below which diffusion cannot be told from a tracker's flaws
MOSTLY = 0.5  # of the mean square step
WIDEST_TURN = 0.5  # the mean of |Δg|², up to which turns add up as steps do

Paths = Float[np.ndarray, "frame particle component"]  # of steps, with NaN where a particle took none
Covariances = Float[np.ndarray, "sample lag"]


class StepStatistics(NamedTuple):
    """What the steps of one coordinate show, in the data's units."""

    diffusion: Estimate
    offset: Estimate  # σ² − 2RDτ
    lasting: Estimate  # the part of the mean square step that outlasts a frame; a trap makes it negative
    mean_square: float
    lag: float  # τ
    is_rough: bool  # whether the steps are correlated in a way that the fit does not explain
    is_filtered: bool = False  # whether steps are spread over several frames, so that `offset` tells nothing

    @property
    def shows_diffusion(self) -> bool:
        return self.diffusion.value > DETECTED * self.diffusion.stderr

    @property
    def mostly_lasts(self) -> bool:
        """Whether the lasting velocity makes up most of each step."""
        return self.lasting.value >= max(MOSTLY * self.mean_square, DETECTED * self.lasting.stderr)

    @property
    def is_smooth(self) -> bool:
        """Whether steps mostly repeat the one before, and no diffusion stands out beside that."""
        if self.is_filtered:  # that fit is only kept if it shows diffusion
            return False
        if -self.offset.value - DETECTED * self.offset.stderr > MOSTLY * self.mean_square:
            return True
        if not self.mostly_lasts:
            return False
        is_slight = 2 * self.diffusion.value * self.lag < LEAST_DIFFUSIVE * self.mean_square
        return self.mean_square > 0 and (is_slight or not self.shows_diffusion)

    @property
    def most_blur(self) -> float:
        """The most that the exposure can take from the offset."""
        return 2 * FULL_BLUR * max(self.diffusion.value, 0) * self.lag


# ----- the fit


def _shapes(rates: np.ndarray, count: int) -> Float[np.ndarray, "rate lag"]:
    """Return the covariances of the steps that a velocity takes whose correlation is Re exp(−rate × frames)."""
    rate = rates.reshape(-1, 1)
    shapes = np.exp(-rate * np.arange(count)) * (np.sinh(rate / 2) / (rate / 2)) ** 2
    shapes[:, :1] = 2 * (rate + np.expm1(-rate)) / rate**2
    return shapes.real


def _best_fit(covariances: Covariances, rates: np.ndarray, first: int) -> Covariances:
    """Fit the covariances from the lag `first` on by least squares, with any amplitude and the best of these rates."""
    shapes = _shapes(rates, covariances.shape[1])
    shapes /= np.linalg.norm(shapes[:, first:], axis=1, keepdims=True)
    overlaps = covariances[:, first:] @ shapes[:, first:].T
    best = np.abs(overlaps).argmax(1)
    return overlaps[np.arange(len(best)), best, None] * shapes[best]


def _misfit(covariances: Covariances, fitted: Covariances, first: int) -> float:
    """Return the size of what a fit leaves from the lag `first` on, beyond what chance leaves."""
    left = (covariances - fitted)[:, first:]
    return math.sqrt(max(np.sum(left[0] ** 2) - BY_CHANCE * left.var(0).sum(), 0))


def _lasting_part(covariances: Covariances, first: int) -> Covariances:
    """Fit the covariances of the lasting velocity. It may decay if it stands out, and turn if a decay does not fit."""
    count = covariances.shape[1] - first
    if not count:
        return np.zeros_like(covariances)
    decaying = _best_fit(covariances, DECAYS, first)
    overlaps = covariances[:, first:] @ decaying[0, first:]
    if count < 2 or not overlaps[0] > DETECTED * overlaps.std():
        return _best_fit(covariances, DECAYS[:1], first)
    swims = decaying[0, 0] > 0 and overlaps[0] > SIGNIFICANT * overlaps.std()
    if swims and count > 3 and _misfit(covariances, decaying, first):
        return _best_fit(covariances, np.add.outer(DECAYS[::6], 1j * TURNS), first)
    return decaying


def _resampled(products: Float[np.ndarray, "step lag"]) -> Covariances:
    """Return the mean products, followed by those of a bootstrap over blocks of rows."""
    blocks = np.array_split(products, min(BLOCKS, len(products) // products.shape[1]))
    means = np.stack([block.mean(0) for block in blocks])
    drawn = np.random.default_rng(0).integers(len(means), size=(RESAMPLES, len(means) - 1))
    return np.concatenate([products.mean(0)[None], means[drawn].mean(1)])


def _products(parts: list[Paths], longest: int) -> Float[np.ndarray, "step lag"] | None:
    """Multiply each step with itself and with the next few, track after track. Return None if there are too few."""
    taken = np.concatenate([steps[np.isfinite(steps).all(-1)] for steps in parts])
    if len(taken) < FEWEST_STEPS:
        return None
    parts, columns = [steps - taken.mean(0) for steps in parts], []  # so even the shortest tracks lose any drift
    for lag in range(longest + 1):
        later = (np.pad(steps, ((0, lag), (0, 0), (0, 0)), constant_values=np.nan)[lag:] for steps in parts)
        by_part = [dot(steps, shifted).T.ravel() / steps.shape[-1] for steps, shifted in zip(parts, later, strict=True)]
        columns.append(np.concatenate(by_part))
    products = np.stack(columns, -1)
    is_followed = np.logical_and.accumulate(np.isfinite(products), axis=1)
    counts = is_followed.sum(0)
    lags = np.count_nonzero(counts >= max(LEAST_KEPT * counts[0], FEWEST_STEPS))
    lags = max(lags, np.count_nonzero(counts[:2] >= FEWEST_STEPS))
    return products[is_followed[:, lags - 1], :lags] if lags > 1 else None


def _fitted(products: Float[np.ndarray, "step lag"], lag: float, first: int) -> StepStatistics:
    """Fit the lasting velocity from the lag `first` on, and sum what it leaves of the earlier covariances."""
    covariances = _resampled(products)
    lasting = _lasting_part(covariances, first)
    left = covariances - lasting
    systematic = AMPLIFIED * _misfit(covariances, lasting, first)

    def estimated(values: np.ndarray, extra_error: float = 0.0) -> Estimate:
        return Estimate(float(values[0]), math.hypot(values.std(), extra_error))

    diffusion = estimated((left[:, 0] + 2 * left[:, 1:first].sum(1)) / (2 * lag), systematic / (2 * lag))
    offset = estimated(-left[:, 1], systematic / 3)
    return StepStatistics(diffusion, offset, estimated(lasting[:, 0]), float(covariances[0, 0]), lag, systematic > 0)


def fit_steps(parts: list[Paths], lag: float) -> StepStatistics | None:
    """Fit the steps of some clips, whose frames are `lag` apart. Return None if too few steps follow one another.

    The errors come from a bootstrap. They grow where the lasting velocity does not decay exponentially.
    """
    if (products := _products(parts, UNFILTERED.longest)) is None:
        return None
    plain = _fitted(products, lag, UNFILTERED.first_fitted)
    if not plain.is_rough or plain.is_smooth:
        return plain
    products = _products(parts, FILTERED.longest)
    if products is None or products.shape[1] <= FILTERED.longest:  # the tracks are too short
        return plain
    filtered = _fitted(products, lag, FILTERED.first_fitted)._replace(is_filtered=True)
    is_better = filtered.shows_diffusion and filtered.diffusion.stderr < plain.diffusion.stderr
    return filtered if is_better and not filtered.is_rough else plain


# ----- the steps of a trajectory


def _sampled(trajectory: xr.Dataset, steps_of: Callable[[State], Paths]) -> tuple[list[Paths], float]:
    """Return the steps in some clips, without those across a missing frame, and the mean time that they take."""
    parts, lags = [], []
    for clip in clips(trajectory, 2 * UNFILTERED.longest, SAMPLE_OF_STEPS, MOST_FRAMES):
        is_usual = trajectories.is_usual(clip.lag, trajectory)
        parts.append(np.where(is_usual[:, None, None], steps_of(clip.state).astype(float), np.nan))
        lags.append(clip.lag[is_usual])
    usual = np.concatenate(lags)
    return parts, float(usual.mean()) if usual.size else math.nan


def _without_swimming(steps: Paths, g: Paths, species: np.ndarray) -> Paths:
    """Take out the part of the steps that follows the orientation, with one speed for each species."""
    heading = (g[:-1] + g[1:]).astype(float) / 2
    along = dot(steps, heading)
    along, norm = np.nansum(along, 0), np.where(np.isfinite(along), dot(heading, heading), 0).sum(0)
    along, norm = np.bincount(species, along), np.bincount(species, norm)
    return steps - (along / np.where(norm > 0, norm, 1))[species, None] * heading


def measure_translation(system: System, trajectory: xr.Dataset) -> StepStatistics | None:
    """Measure D from the steps of single particles, as the mean over the axes and over all particles."""

    def steps_of(state: State) -> Paths:
        steps = system.variable("x").increment(state.x[:-1], state.x[1:])
        return _without_swimming(steps, state.g, system.particles.species) if "g" in state.names else steps

    return fit_steps(*_sampled(trajectory, steps_of))


def measure_channels(system: System, trajectory: xr.Dataset) -> list[StepStatistics | None]:
    """Measure D for each channel of a time series."""
    parts, lag = _sampled(trajectory, lambda state: system.variable("x").increment(state.x[:-1], state.x[1:]))
    return [fit_steps([steps[..., [axis]] for steps in parts], lag) for axis in range(trajectory.sizes["axis"])]


def measure_turning(system: System, trajectory: xr.Dataset) -> StepStatistics | None:
    """Measure D_r of the particles that turn. Return None if their turns are too few, or too wide to add up.

    A turn is taken along its axis, with the length |Δg|. The mean of |Δg|² is 2 − 2 exp(−(d − 1) D_r τ), for tumbles
    too, and the result is corrected for that exponential.
    """

    def turns_of(state: State) -> Paths:
        before, after = state.g[:-1].astype(float), state.g[1:].astype(float)
        axis = cross(before, after)
        axis[..., -1] = np.where(axis.any(-1), axis[..., -1], 1)  # a half turn has no axis of its own
        axis *= np.sqrt(dot(after - before, after - before) / dot(axis, axis))[..., None]
        return np.where(np.asarray(system.by_particle("gamma")) > 0, axis, np.nan)

    parts, lag = _sampled(trajectory, turns_of)
    fit, components = fit_steps(parts, lag), parts[0].shape[-1]
    if fit is None or not 0 < (chord_squared := components * fit.mean_square) < WIDEST_TURN:
        return None
    factor = -math.log1p(-chord_squared / 2) / (chord_squared / 2) * components / (system.dimension - 1)
    diffusion, offset, lasting = (
        Estimate(factor * value, factor * error) for value, error in (fit.diffusion, fit.offset, fit.lasting)
    )
    return fit._replace(diffusion=diffusion, offset=offset, lasting=lasting, mean_square=factor * fit.mean_square)
