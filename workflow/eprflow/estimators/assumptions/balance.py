"""What snapshots say of a stated force law, at any spacing of the frames.

In a steady state no function Φ of the positions drifts, so with f = ∇Φ the mean of f·(μF + v0 g) + ε ∇·f is zero.
Each f here weighs the forces against the swimming and the noise that they hold back.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, estimate
from eprflow.estimators.assumptions.clips import clips
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import pairs_within
from eprflow.physics.snapshots import over_snapshots
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import NUDGE, System

RANGES = (2.5, 4.0)  # in radii: contacts, and the shell beyond them
FEWEST = 200  # particle-frames: with fewer, a handful of pairs would decide both the mean and its error


def pair_fields(system: System, x: np.ndarray, reaches: Sequence[float]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each reach, f_i = Σ_j (1 − r/reach)² (x_i − x_j) on (frame, particle, axis), and ∇_i·f_i."""
    fields, divergences = np.zeros((len(reaches), *x.shape)), np.zeros((len(reaches), *x.shape[:-1]))
    for frame, points in enumerate(x if reaches else ()):
        own, other = pairs_within(points, system.periods, max(reaches))
        # With each axis together in memory, NumPy is several times faster.
        apart = minimum_image((points.take(own, 0) - points.take(other, 0)).copy("F"), system.periods)
        r = np.linalg.norm(apart, axis=-1)
        for field, divergence, reach in zip(fields, divergences, reaches, strict=True):
            u = np.minimum(r / reach, 1)
            field[frame] = np.stack([np.bincount(own, (1 - u) ** 2 * part, len(points)) for part in apart.T], -1)
            divergence[frame] = np.bincount(own, system.dimension * (1 - u) ** 2 - 2 * u * (1 - u), len(points))
    return zip(fields, divergences, strict=True)


def wall_field(system: System, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """f points away from the walls that are near. Round walls add to its divergence, so that is taken numerically."""

    def field(points: np.ndarray) -> np.ndarray:
        walls = system.geometry.to_walls(points)
        nearness = np.maximum(1 - walls.distance / (RANGES[0] * system.radius), 0) ** 2
        return (nearness[..., None] * walls.normal).sum(-2)

    nudges = NUDGE * system.radius * np.eye(system.dimension)
    slopes = [(field(x + nudge) - field(x - nudge)) @ nudge / (2 * nudge @ nudge) for nudge in nudges]
    return field(x), np.sum(slopes, axis=0)


def _fields(system: System, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each f on (frame, particle, axis), with its divergence."""
    yield from pair_fields(system, x, [reach * system.radius for reach in RANGES])
    if system.trap_stiffness:
        yield x, np.full(x.shape[:-1], system.dimension)
    if system.geometry.has_walls:
        yield wall_field(system, x)


def _imbalance(pushed: np.ndarray, needed: np.ndarray) -> Estimate | None:
    """By how much the forces exceed what is needed, as a share of the larger; both are on (frame, particle)."""
    scale = max(pushed.mean(), needed.mean(), key=abs)
    if not scale or pushed.size < FEWEST:
        return None
    excess = (pushed - needed) / scale
    # Frames may be correlated, and each pair enters twice: the larger of the two errors allows for either.
    over_particles = excess.mean(0).std() * math.sqrt(2 / excess.shape[1])
    return Estimate(float(excess.mean()), float(np.fmax(estimate(excess.mean(1)[None]).stderr, over_particles)))


def measure(system: Swimmers, trajectory: xr.Dataset, eps: Estimate | None) -> dict[str, Estimate]:
    """Rows for the summary: the clearest imbalance. The measured `eps` stands in if none was stated."""
    if not system.knows_drift or system.mass:
        return {}
    noise = np.ravel(system.by_particle("eps"))
    if eps and not system.eps and eps.value > 2 * eps.stderr:
        noise = noise + eps.value
    terms = []
    for clip in clips(trajectory):
        state = clip.state.map(np.float64)
        swimming = system.swimming(state)
        force = over_snapshots(system.pushed, system, state) - swimming
        terms.append(
            [((f * force).sum(-1), -(f * swimming).sum(-1) - noise * div) for f, div in _fields(system, state.x)]
        )
    found = [one for both in np.concatenate(terms, axis=2) if (one := _imbalance(*both))]
    rows = {"k_stated": Estimate(system.k, 0.0)} if system.k and system.n_particles > 1 else {}
    if found:
        rows["force_imbalance"] = max(found, key=lambda one: abs(one.value) - SIGNIFICANT * one.stderr)
    return rows
