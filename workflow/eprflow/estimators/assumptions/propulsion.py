"""What displacements between frames say of v0, of ε, and of the direction in which particles swim.

Pair forces cancel within any group that touches no other, such as the whole system. So the sum of its positions
follows Ẋ = −κX + v0 G + noise, with G the sum of its g and κ the trap's rate, whatever the force law and the lag.
That holds for plain systems; of others only the direction is tested here.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.estimators.assumptions.clips import SAMPLE, Clip, clips, planar
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import tree
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction

LEAST_FRAMES = 500  # a dense system is a single group, which gives one sample a frame
UNAMBIGUOUS = 0.4  # of the box: after a longer step, nothing tells which way round a particle went
WIDEST_REACH = 12  # radii: beyond this, looking for groups that cannot touch is slow, and finds few
PINNED = 0.01  # a centre of mass that moves this share of what chance would move it has been held in place
NODES = 200


class Kernel(NamedTuple):
    """The swimming over one lag, ∫ exp(−κ(τ − s)) g(s) ds, as far as its two ends predict it."""

    start: float
    end: float
    unpredicted: float  # the variance of the rest, for g of variance 1
    thermal: float  # that of the noise, for ε = 1


@functools.lru_cache(maxsize=256)
def _kernel(gamma: float, kappa: float, lag: float) -> Kernel:
    """The best linear predictor. It needs only that g's correlation decays as exp(−γt), as a direction's does too."""
    s, ds = (np.arange(NODES) + 0.5) * lag / NODES, lag / NODES
    weight, kept = np.exp(-kappa * (lag - s)) * ds, math.exp(-gamma * lag)
    with_ends = np.array([weight @ np.exp(-gamma * s), weight @ np.exp(-gamma * (lag - s))])
    start, end = np.linalg.solve([[1, kept], [kept, 1]], with_ends)
    variance = weight @ np.exp(-gamma * np.abs(s[:, None] - s)) @ weight
    return Kernel(start, end, max(variance - with_ends @ [start, end], 0.0), float(2 * weight @ weight / ds))


def _steps(system: System, clip: Clip) -> np.ndarray | None:
    """Displacements on (pair, particle, axis), unless the frames are too far apart to follow the particles."""
    steps = minimum_image(np.diff(clip.state.x.astype(float), axis=0), system.periods)
    periods = np.zeros(system.dimension) if system.periods is None else np.asarray(system.periods)
    return None if (np.abs(steps) > UNAMBIGUOUS * periods)[..., periods > 0].any() else steps


def _groups(system: System, x: np.ndarray, longest_step: float) -> np.ndarray:
    """A label for each particle, such that no two with different labels can meet before the next frame."""
    force = system.pair_force
    if force is not None and not force.k:
        return np.arange(len(x))
    if force is None or (reach := force.cutoff + 2 * longest_step) > WIDEST_REACH * system.radius:
        return np.zeros(len(x), int)
    pairs = tree(x, system.box).query_pairs(reach, output_type="ndarray")
    return connected_components(coo_array((np.ones(len(pairs)), pairs.T), shape=(len(x),) * 2), directed=False)[1]


def _samples(system: System, gamma: float, clip: Clip, steps: np.ndarray, apart: bool) -> np.ndarray:
    """For each group, pair and axis: its displacement, the swimming that predicts it, and the kernel's variances."""
    kappa, longest = system.mobility * system.trap_stiffness, float(np.linalg.norm(steps, axis=-1).max())
    axes = [1] if getattr(system, "barrier", 0) else [0, 1]  # a barrier acts along the first
    x, g, samples = clip.state.x, clip.state.g, []
    for pair, lag in enumerate(clip.lag):
        kernel = _kernel(gamma, kappa, float(f"{lag:.6g}"))
        labels = _groups(system, x[pair], longest if apart else math.inf)
        moved = steps[pair] - math.expm1(-kappa * lag) * x[pair]
        swum = kernel.start * g[pair].astype(float) + kernel.end * g[pair + 1]
        for axis in axes:
            sums = [np.bincount(labels, part[:, axis]) / np.sqrt(np.bincount(labels)) for part in (moved, swum)]
            samples.append(np.stack(np.broadcast_arrays(*sums, kernel.unpredicted, kernel.thermal)))
    return np.concatenate(samples, axis=1)


def _fit(system: System, samples: np.ndarray) -> dict[str, Estimate]:
    moved, swum, unpredicted, thermal = samples
    if len(moved) < 4 * SIGNIFICANT or not swum.any():
        return {}
    v0 = moved @ swum / (swum @ swum)
    rest = moved - v0 * swum
    scatter = max(np.sum((rest * swum) ** 2), max(np.mean(rest**2), system.eps * thermal.mean()) * (swum @ swum))
    v0_error = math.sqrt(scatter) / (swum @ swum)
    active = unpredicted.mean() * (0.5 if isinstance(system.variable("g"), Direction) else 1)
    eps = (np.mean(rest**2) - v0**2 * active) / thermal.mean()
    # A sample that is low by chance also looks too precise, so the spread is at least that of the stated ε.
    spread = max(np.std(rest**2), math.sqrt(2) * (system.eps * thermal.mean() + v0**2 * active))
    eps_error = math.hypot(spread / math.sqrt(len(rest)), 2 * v0 * v0_error * active) / thermal.mean()
    return {"v0_measured": Estimate(float(v0), v0_error), "eps_measured": Estimate(float(eps), eps_error)}


def _heading(by_pair: np.ndarray, by_particle: np.ndarray) -> dict[str, Estimate]:
    """The angle from g to the mean displacement, from sums of conj(g) Δx, if the particles clearly move."""
    total = by_pair.sum()
    # Neighbours move together, and a particle keeps its course: the larger of the two errors allows for either.
    error = max(math.sqrt(np.sum(np.abs(sums - sums.mean()) ** 2)) for sums in (by_pair, by_particle))
    if len(by_pair) + len(by_particle) < 4 * SIGNIFICANT or abs(total) <= SIGNIFICANT * error:
        return {}
    return {"heading_offset": Estimate(float(np.angle(total, deg=True)), math.degrees(error / abs(total)))}


def measure(system: System, trajectory: xr.Dataset, rate: Estimate | None) -> dict[str, Estimate]:
    """Rows for the summary. `rate` is that at which g was found to decorrelate."""
    rows = {"eps_stated": Estimate(system.eps, 0.0)} if system.eps and system.plain else {}
    if system.plain and (system.v0 or system.complete):
        rows["v0_stated"] = Estimate(system.v0, 0.0)
    if trajectory.sizes["frame"] < 2 or system.chiral:  # a swimmer that turns lags behind its heading
        return rows
    gamma = rate.value if rate and rate.value > SIGNIFICANT * rate.stderr else system.gamma
    samples, by_pair, by_particle, seen, pinned = [], [], 0, 0, True
    for clip in clips(trajectory, LEAST_FRAMES):
        if (steps := _steps(system, clip)) is None:
            return rows
        enough = seen >= SAMPLE and system.knows_drift and not system.k  # without forces, each particle is a sample
        if system.plain and not enough:
            samples.append(_samples(system, gamma, clip, steps, apart=seen < SAMPLE))
        seen += steps[..., 0].size
        along = planar(clip.state.g[:-1] + clip.state.g[1:]).conj() * planar(steps)
        by_pair.append(along.sum(1))
        by_particle += along.sum(0)
        pinned = pinned and np.std(steps.sum(1)) < PINNED * np.std(steps) * math.sqrt(steps.shape[1])
    rows |= _heading(np.concatenate(by_pair), np.asarray(by_particle))
    if pinned or not system.plain:
        return rows
    return rows | _fit(system, np.concatenate(samples, axis=1))
