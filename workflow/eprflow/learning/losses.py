"""Objectives whose minimiser is the current velocity. Each returns one value per sample, divided by 2Nd.

With s = (b − v)/D, the paper's |s|² + 2∇·s is (|v|² − 2 v·b)/D² − 2∇·v/D plus a term free of v. Dropping that
term changes no gradient, and makes 0 the loss of v = 0.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Training
from eprflow.estimators import choice
from eprflow.estimators.base import Estimator
from eprflow.models.batch import Batch
from eprflow.models.divergence import probed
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
    rates: State | None = None  # a recorded drift; or (r′ − r)/τ between two frames, whose midpoint the batch holds


def _is_small(system: System) -> bool:
    return system.n_particles * system.dimension <= FEW


def _with_divergence(velocity: Velocity, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    if _is_small(system):
        return velocity(batch), velocity.divergence(batch, {})
    return probed(velocity, system, batch, normal)


def objective(velocity: Velocity, system: System, example: Example, settings: Training) -> PerSample:
    """λ1 times the chosen loss, plus λ2 times the squared residual of the stationary Fokker-Planck equation."""
    batch, evidence = example.batch, choice.for_training(system, settings.loss)
    if evidence.paired:
        return settings.lambda1 * unexplained(evidence, system, example, velocity(batch), None)
    if settings.loss == "score_matching" or settings.lambda2:
        first = _with_divergence(velocity, system, batch, example.normals[0])
    if settings.loss == "denoising":
        loss = settings.lambda1 * denoising(velocity, evidence, system, example, settings.noise)
    else:
        loss = settings.lambda1 * unexplained(evidence, system, example, *first)
        if settings.smoothing:
            loss += settings.smoothing * roughness(system, batch, first[1])
    if settings.lambda2:
        # The square of a probe's estimate is biased; the product of two independent ones is not.
        second = first if _is_small(system) else probed(velocity, system, batch, example.normals[1])
        product = residual(system, batch, *first) * residual(system, batch, *second)
        loss += settings.lambda2 * product / (2 * system.dimension * batch.n_out)
    return loss


def unexplained(evidence: Estimator, system: System, example: Example, v: State, divergence: State | None) -> PerSample:
    """|v̂ − v|² − |v|² in the metric D⁻¹, with each block over its scale."""
    batch = example.batch
    rates = None if example.rates is None else batch.predicted(example.rates)
    observed, total = evidence.observed(lambda: batch.drift(system), rates), 0.0
    for block, whole in zip(batch.learned_variables(system), system.learned_variables, strict=True):
        own = None if divergence is None else divergence[block.name]
        total += evidence.loss(block, v[block.name], observed[block.name], own) / system.loss_scale(whole)
    return (batch.weight * total).sum(-1) / batch.weight.sum(-1) / (2 * system.dimension)


def roughness(system: System, batch: Batch, divergence: State) -> PerSample:
    """The mean square of each particle's probed divergence, which is mostly the noise of the probe.

    The loss is linear in derivatives, so nothing else holds a deep network back from ripples that drown its gradient.
    """
    squares = sum((divergence[block.name] / system.loss_scale(block)) ** 2 for block in system.learned_variables)
    return (batch.weight * squares).sum(-1) / batch.weight.sum(-1)


def residual(system: System, batch: Batch, v: State, divergence: State) -> PerSample:
    """∇·v + v·s, summed over the snapshot."""
    drift, blocks = batch.drift(system), batch.learned_variables(system)
    medium, total = (sum(block.dot(v[block.name], other[block.name]) for block in blocks) for other in (drift, v))
    return (sum(divergence) + medium - total).sum(-1)  # type: ignore[attr-defined]


def denoising(velocity: Velocity, evidence: Estimator, system: System, example: Example, sigma: float) -> PerSample:
    """Score matching on states moved by ±σξ, with ξ/σ in place of the divergence.

    Averaging the two signs cancels the term of order 1/σ, whose variance would swamp the signal.
    """
    batch, normal = example.batch, example.normals[1]
    noise = State(
        **{block.name: block.along(batch.state[block.name], normal[block.name]) for block in system.learned_variables}
    )
    total: Any = 0.0
    for shift in (sigma, -sigma):
        parts = {name: system.variable(name).onto(batch.state[name] + shift * z) for name, z in noise.items()}
        moved = example._replace(batch=batch.at(**parts))
        v = velocity(moved.batch)
        stein = v.map(lambda part, z, shift=shift: (part * z).sum(-1) / shift, batch.predicted(noise))
        total += unexplained(evidence, system, moved, v, stein) / 2
    return total
