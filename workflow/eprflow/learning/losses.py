"""Objectives whose minimiser is the current velocity. Each returns one value per sample, divided by 2Nd.

With s = (b − v)/D, the paper's |s|² + 2∇·s is (|v|² − 2 v·b)/D² − 2∇·v/D plus a term free of v. Dropping that
term changes no gradient, and makes 0 the loss of v = 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Training
from eprflow.models.batch import Batch
from eprflow.models.divergence import Scalars, along, probed
from eprflow.models.model import Velocity
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

PerSample = Float[Array, " sample"]
FEW = 2  # coordinates in a block up to which the exact divergence is as cheap as probes


class Example(NamedTuple):
    """A batch with all else that a loss needs, drawn on the host so that no device count changes it."""

    batch: Batch
    normals: tuple[State, State]
    importance: Float[np.ndarray, " sample"]
    rate: State | None = None  # (r′ − r)/τ between two frames, whose midpoint the batch holds


def _dot(system: System, a: State, b: State) -> Any:
    """a·D⁻¹b for each particle."""
    return sum((getattr(a, k) * getattr(b, k) / getattr(system.diffusion, k)).sum(-1) for k in system.blocks)


def _mean(system: System, batch: Batch, values: Scalars) -> PerSample:
    return (batch.weight * values).sum(-1) / batch.weight.sum(-1) / (2 * system.dimension)


def _is_small(system: System) -> bool:
    return system.n_particles * system.dimension <= FEW


def _with_divergence(velocity: Velocity, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    if _is_small(system):
        return velocity(batch), velocity.divergence(batch, {})
    return probed(velocity, system, batch, normal)


def objective(velocity: Velocity, system: System, example: Example, settings: Training) -> PerSample:
    """λ1 times the chosen loss, plus λ2 times the squared residual of the stationary Fokker-Planck equation."""
    batch = example.batch
    if settings.loss == "stratonovich":
        return settings.lambda1 * stratonovich(velocity, system, example)
    if settings.loss == "score_matching" or settings.lambda2:
        first = _with_divergence(velocity, system, batch, example.normals[0])
    if settings.loss == "denoising":
        loss = settings.lambda1 * denoising(velocity, system, batch, example.normals[1], settings.noise)
    else:
        loss = settings.lambda1 * score_matching(system, batch, *first)
    if settings.lambda2:
        # The square of a probe's estimate is biased; the product of two independent ones is not.
        second = first if _is_small(system) else probed(velocity, system, batch, example.normals[1])
        product = residual(system, batch, *first) * residual(system, batch, *second)
        loss += settings.lambda2 * product / (2 * system.dimension * batch.n_out)
    return loss


def _quadratic(system: System, v: State, target: State, extra: State | None = None) -> Any:
    """Σ over blocks of [v·D⁻¹(v − 2 target) − 2 extra] / D̄, where D̄ is the block's mean diffusion."""
    total = 0.0
    for block in system.blocks:
        own, diffusion = getattr(v, block), getattr(system.diffusion, block)
        term = (own * (own - 2 * getattr(target, block)) / diffusion).sum(-1)
        total += (term - (0 if extra is None else 2 * getattr(extra, block))) / jnp.mean(diffusion)
    return total


def score_matching(system: System, batch: Batch, v: State, divergence: State) -> PerSample:
    return _mean(system, batch, _quadratic(system, v, batch.drift(system), divergence))


def residual(system: System, batch: Batch, v: State, divergence: State) -> PerSample:
    """∇·v + v·s, summed over the snapshot."""
    return (divergence.x + divergence.g + _dot(system, v, batch.drift(system)) - _dot(system, v, v)).sum(-1)


def denoising(velocity: Velocity, system: System, batch: Batch, normal: State, sigma: float) -> PerSample:
    """Score matching on states moved by ±σξ, with ξ/σ in place of the divergence.

    Averaging the two signs cancels the term of order 1/σ, whose variance would swamp the signal.
    """
    noise = State(*(along(system, batch, k, z) if k in system.blocks else 0 * z for k, z in normal._asdict().items()))
    total: Any = 0.0
    for sign in (1, -1):
        x, g = (part + sign * sigma * z for part, z in zip(batch.state, noise, strict=True))
        moved = batch.at(State(x, g / jnp.linalg.norm(g, axis=-1, keepdims=True) if system.unit_orientation else g))
        v = velocity(moved)
        stein = State(*((part * z[:, : batch.n_out]).sum(-1) * sign / sigma for part, z in zip(v, noise, strict=True)))
        total += _quadratic(system, v, moved.drift(system), stein) / 2
    return _mean(system, batch, total)


def stratonovich(velocity: Velocity, system: System, example: Example) -> PerSample:
    """|v|² − 2 v∘dr/dt by the midpoint rule; it needs no drift. Without the 2, as printed, it would give v/2."""
    assert example.rate is not None
    rate = State(*(part[:, : example.batch.n_out] for part in example.rate))
    return _mean(system, example.batch, _quadratic(system, velocity(example.batch), rate))
