"""Objectives whose minimiser is the current velocity v. Each returns one value for each sample, divided by 2Nd.

With the score s = (b − v)/D, the paper's |s|² + 2∇·s (Eq. 20) is (|v|² − 2 v·b)/D² − 2∇·v/D plus a term free of v.
Dropping that term changes no gradient, and gives v = 0 the loss 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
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
FEW = 2  # up to this many coordinates in a variable, the exact divergence is as cheap as probes


class Example(NamedTuple):
    """A batch with all else that a loss needs. It is drawn on the host, so the number of devices does not change it."""

    batch: Batch
    normals: tuple[State, State]
    importance: Float[np.ndarray, " sample"]
    rates: State | None = None  # a recorded drift; or (r′ − r)/τ between two frames, whose midpoint the batch holds


def objective(velocity: Velocity, system: System, example: Example, settings: Training) -> PerSample:
    """Return λ1 times the chosen loss, plus λ2 times the squared Fokker-Planck residual: the paper's Eq. 23."""
    batch, estimator = example.batch, choice.for_training(system, settings.loss)
    if estimator.paired:
        return settings.lambda1 * _unexplained(estimator, system, example, velocity(batch), None)
    is_small = system.n_particles * system.dimension <= FEW
    if settings.loss == "score_matching" or settings.lambda2:
        if is_small:
            first = velocity(batch), velocity.divergence(batch, {})
        else:
            first = probed(velocity, system, batch, example.normals[0])
    if settings.loss == "denoising":
        loss = settings.lambda1 * _denoising(velocity, estimator, system, example, settings.noise)
    else:
        loss = settings.lambda1 * _unexplained(estimator, system, example, *first)
        if settings.smoothing:
            loss += settings.smoothing * _roughness(system, batch, first[1])
    if settings.lambda2:
        # The square of a probe's estimate is biased, but the product of two independent estimates is not.
        second = first if is_small else probed(velocity, system, batch, example.normals[1])
        product = _residual(system, batch, *first) * _residual(system, batch, *second)
        loss += settings.lambda2 * product / (2 * system.dimension * batch.n_out)
    return loss


def _unexplained(
    estimator: Estimator, system: System, example: Example, v: State, divergence: State | None
) -> PerSample:
    """Estimate |v̂ − v|² − |v|² in the metric D⁻¹, with each variable's part divided by its scale."""
    batch = example.batch
    rates = None if example.rates is None else batch.predicted(example.rates)
    observed, total = estimator.observed(lambda: batch.drift(system), rates), 0.0
    for variable, of_all in zip(batch.learned_variables(system), system.learned_variables, strict=True):
        name = variable.name
        loss = estimator.loss(variable, v[name], observed[name], None if divergence is None else divergence[name])
        total += loss / system.loss_scale(of_all)
    return (batch.weight * total).sum(-1) / batch.weight.sum(-1) / (2 * system.dimension)


def _roughness(system: System, batch: Batch, divergence: State) -> PerSample:
    """Return the mean square of each particle's probed divergence, which is mostly the noise of the probe.

    The loss is linear in derivatives, so nothing else holds a deep network back from ripples that drown its gradient.
    """
    squares = sum((divergence[each.name] / system.loss_scale(each)) ** 2 for each in system.learned_variables)
    return (batch.weight * squares).sum(-1) / batch.weight.sum(-1)


def _residual(system: System, batch: Batch, v: State, divergence: State) -> PerSample:
    """Return ∇·v + v·s for each whole snapshot, which vanishes in the steady state (the paper's Eq. 21)."""
    drift, variables = batch.drift(system), batch.learned_variables(system)
    medium, total = (sum(each.dot(v[each.name], other[each.name]) for each in variables) for other in (drift, v))
    return jnp.sum(sum(divergence) + medium - total, -1)


def _denoising(velocity: Velocity, estimator: Estimator, system: System, example: Example, sigma: float) -> PerSample:
    """Return the score-matching loss on states moved by ±σξ, with v·ξ/σ in place of the divergence.

    Averaging the two signs cancels the term of order 1/σ, whose variance would swamp the signal.
    """
    batch, normal, losses = example.batch, example.normals[1], []
    variables = {variable.name: variable for variable in system.learned_variables}
    noise = State(**{name: variable.along(batch.state[name], normal[name]) for name, variable in variables.items()})
    for shift in (sigma, -sigma):
        moved = batch.at(**{name: variables[name].onto(batch.state[name] + shift * z) for name, z in noise.items()})
        v = velocity(moved)
        stein = v.map(lambda part, z, shift=shift: (part * z).sum(-1) / shift, batch.predicted(noise))
        losses.append(_unexplained(estimator, system, example._replace(batch=moved), v, stein) / 2)
    return losses[0] + losses[1]
