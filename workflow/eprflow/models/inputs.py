"""What the force-aware network sees of a snapshot: smooth, equivariant features of order one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models.batch import Batch
from eprflow.models.steerable import Edges, edges
from eprflow.physics.state import minimum_image
from eprflow.physics.systems.base import System

SHELLS = (1.6, 1.8, 2.0, 2.2, 2.5)  # in radii: soft counts of the neighbours within each describe the packing
FADE = 0.8  # in radii: neighbours fade out over this distance, which keeps the network continuous in x
N_SCALARS, N_VECTORS, N_MOMENT_VECTORS = len(SHELLS) + 5, len(SHELLS) + 5, 8

Moments = Float[Array, "sample 12"]


class Inputs(NamedTuple):
    scalars: Float[Array, "particle feature"]
    vectors: Float[Array, "particle axis feature"]
    condition: Float[Array, "particle 2"]
    graph: Edges


def moments(system: System, batch: Batch) -> Moments:
    """The long-range path: means of x, g, g ⊗ x and x ⊗ x, which say how the cluster moves, turns and deforms."""
    y, g = batch.x / (system.radius * math.sqrt(batch.x.shape[1])), batch.g
    centred = y - y.mean(1, keepdims=True)
    products = [(a[..., :, None] * centred[..., None, :]).mean(1).reshape(-1, 4) for a in (4 * g, centred)]
    return jnp.concatenate([y.mean(1), g.mean(1), *products], -1)


def _moment_vectors(system: System, batch: Batch, means: Moments) -> list[Array]:
    y = batch.x / (system.radius * math.sqrt(batch.x.shape[1])) - means[:, None, :2]
    strain, shape = means[:, 4:8].reshape(-1, 2, 2), means[:, 8:].reshape(-1, 2, 2)
    vectors = [y, 4 * means[:, None, :2] + 0 * y, 4 * means[:, None, 2:4] + 0 * y, y @ strain, y @ strain.mT, y @ shape]
    vectors += [jnp.trace(m, axis1=1, axis2=2)[:, None, None] * y for m in (strain, shape)]
    return [vector.reshape(-1, 2) for vector in vectors]


def _soft_clip(vector: Array, limit: float) -> Array:
    return vector * jax.lax.rsqrt(1 + (vector**2).sum(-1, keepdims=True) / limit**2)


def log_resolution(system: System, batch: Batch) -> Float[Array, " sample"]:
    """log(σ_x / 0.05a), or zero for a model that never sees blurred positions."""
    return jnp.log(jnp.where(batch.resolution > 0, batch.resolution / (0.05 * system.radius), 1))


def describe(system: System, batch: Batch, cutoff: float, means: Moments | None) -> Inputs:
    """The features of all particles of all samples, as one graph."""
    assert batch.neighbours is not None
    samples, n, _ = batch.x.shape
    x, g, a = batch.x.reshape(-1, 2), batch.g.reshape(-1, 2), system.radius
    own = jnp.arange(samples * n)[None]
    table = jnp.concatenate([own, (batch.neighbours + n * jnp.arange(samples)[:, None, None]).reshape(len(x), -1).T])
    apart = [minimum_image(x[:, i] - x[:, i][table], None if batch.box is None else batch.box[i]) / a for i in (0, 1)]
    r = jnp.sqrt(jnp.where(table != own, apart[0] ** 2 + apart[1] ** 2 + 1e-6, cutoff**2))
    unit = [component / r for component in apart]
    ramp = jnp.clip((cutoff - r) / FADE, 0, 1)
    envelope = ramp**2 * (3 - 2 * ramp)
    shells = jnp.stack([envelope, *(envelope * jax.nn.sigmoid(8 * (shell - r)) for shell in SHELLS)], -1)

    # The drift b_x in units of its typical size. In a solid it nearly vanishes, and that is what pins g down.
    v0, force = jnp.repeat(batch.v0, n)[:, None], system.pair_force
    push, drift = jnp.zeros_like(r), jnp.zeros_like(g)
    if force is not None:
        stiffness = system.mobility * abs(float(force.slope(np.float64(1.999 * a))))
        speed = jnp.sqrt(v0**2 + 2 * system.eps * stiffness + 1e-12)
        push = system.mobility * envelope * force.magnitude(jnp.clip(r * a, 0.5 * a, force.cutoff)) / speed.T
        external = system.mobility * system.external_force(x)
        drift = jnp.stack([(push * u).sum(0) for u in unit], -1) + (external + v0 * g) / speed

    # v0 enters beside the thermal speed √(εγ); without thermal noise there is nothing to compare it with.
    activity = v0 / jnp.sqrt(v0**2 + 9 * system.eps * system.gamma + 1e-12)
    condition = jnp.concatenate(
        [5 * (activity - 0.7) * (system.eps > 0), jnp.repeat(log_resolution(system, batch), n)[:, None]], -1
    )
    scalars = jnp.concatenate([shells.sum(0) / 3, condition, jnp.log1p(jnp.abs(push.sum(0)))[:, None], 1 + 0 * v0], -1)
    vectors = [g, _soft_clip(drift, 1), _soft_clip(drift, 4) / 2, _soft_clip(drift, 20) / 8]
    vectors += [] if means is None else _moment_vectors(system, batch, means)
    crowding = jnp.stack([(shells * u[..., None]).sum(0) for u in unit], 1)
    graph = edges(unit, envelope * jax.nn.sigmoid(7.5 * (2 - r)) / 2, 0.4 * envelope, table)
    return Inputs(scalars, jnp.concatenate([jnp.stack(vectors, -1), crowding], -1), condition, graph)
