"""What the force-aware network sees of a snapshot: smooth, equivariant features of order one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models import encounters, surroundings
from eprflow.models.batch import Batch
from eprflow.models.product import summed
from eprflow.models.steerable import Edges, edges
from eprflow.physics.geometry import minimum_image
from eprflow.physics.species import Particles
from eprflow.physics.state import State
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System

SHELLS = (1.6, 1.8, 2.0, 2.2, 2.5)  # in radii: soft counts of the neighbours within each describe the packing
FADE = 0.8  # in radii: neighbours fade out over this distance, which keeps the network continuous in x
CLIPS = {1: 1, 4: 2, 20: 8}  # the drift spans decades, so it enters under several limits, each over its typical size

Moments = Float[Array, "sample 12"]


class Inputs(NamedTuple):
    scalars: Float[Array, "particle feature"]
    vectors: Float[Array, "particle axis feature"]
    condition: Float[Array, "particle 2"]
    graph: Edges
    flights: encounters.Flights | None  # where particles have velocities


def _places(system: System, batch: Batch) -> Array:
    """Positions of order one, from the middle of the trap or of the view."""
    if batch.box is None:
        return batch.x / (system.radius * math.sqrt(batch.x.shape[1]))
    return surroundings.from_the_middle(batch)


def moments(system: System, batch: Batch) -> Moments:
    """The long-range path: means of x, g, g ⊗ x and x ⊗ x, which say how the cluster moves, turns and deforms."""

    def mean(values: Array) -> Array:
        if not system.observed:
            return values.mean(1)
        return jnp.einsum("sp,sp...->s...", batch.weight / jnp.maximum(batch.weight.sum(1, keepdims=True), 1), values)

    y = _places(system, batch)
    g = batch.g if "g" in batch.state.names else 0 * y
    centred = y - mean(y)[:, None]
    products = [mean(a[..., :, None] * centred[..., None, :]).reshape(-1, 4) for a in (4 * g, centred)]
    return jnp.concatenate([mean(y), mean(g), *products], -1)


def _moment_vectors(system: System, batch: Batch, means: Moments) -> list[Array]:
    y = _places(system, batch) - means[:, None, :2]
    strain, shape = means[:, 4:8].reshape(-1, 2, 2), means[:, 8:].reshape(-1, 2, 2)
    vectors = [y, 4 * means[:, None, :2] + 0 * y, 4 * means[:, None, 2:4] + 0 * y, y @ strain, y @ strain.mT, y @ shape]
    vectors += [jnp.trace(m, axis1=1, axis2=2)[:, None, None] * y for m in (strain, shape)]
    return [vector.reshape(-1, 2) for vector in vectors]


def _soft_clip(vector: Array, limit: float) -> Array:
    return vector * jax.lax.rsqrt(1 + (vector**2).sum(-1, keepdims=True) / limit**2)


def log_resolution(system: System, batch: Batch) -> Float[Array, " sample"]:
    """log(σ_x / 0.05a), or zero for a model that never sees blurred positions."""
    return jnp.log(jnp.where(batch.resolution > 0, batch.resolution / (0.05 * system.radius), 1))


class Neighbourhood(NamedTuple):
    """On (neighbour, particle), over all samples. Slot 0 is the particle itself."""

    table: Array
    r: Array  # in the pair's mean radius, so that 2 is contact
    unit: list[Array]  # by axis, from the neighbour
    envelope: Array
    shells: Array  # on (shell, neighbour, particle)


def _neighbourhood(system: System, batch: Batch, cutoff: float, radius: Array | float) -> Neighbourhood:
    assert batch.neighbours is not None
    (samples, n, _), periods = batch.x.shape, batch.geometry(system).periods
    x, own = batch.x.reshape(-1, 2), jnp.arange(samples * n)[None]
    table = jnp.concatenate([own, (batch.neighbours + n * jnp.arange(samples)[:, None, None]).reshape(len(x), -1).T])
    mean = radius if isinstance(radius, float) else (radius + radius[table]) / 2
    apart = [minimum_image(x[:, i] - x[:, i][table], None if periods is None else periods[i]) / mean for i in (0, 1)]
    r = jnp.sqrt(jnp.where(table != own, apart[0] ** 2 + apart[1] ** 2 + 1e-6, cutoff**2))
    ramp = jnp.clip((cutoff - r) / FADE, 0, 1)
    envelope = ramp**2 * (3 - 2 * ramp)
    shells = jnp.stack([envelope, *(envelope * jax.nn.sigmoid(8 * (shell - r)) for shell in SHELLS)])
    return Neighbourhood(table, r, [component / r for component in apart], envelope, shells)


def _plain_drift(system: Swimmers, batch: Batch, near: Neighbourhood, v0: Array) -> tuple[Array, list[Array]]:
    """Each neighbour's push, and the drift b_x, in units of its typical size.

    In a solid the drift nearly vanishes, and that is what pins g down.
    """
    x, g, a, force = batch.x.reshape(-1, 2), batch.g.reshape(-1, 2), system.radius, system.pair_force
    if force is None:
        return jnp.zeros_like(near.r), [jnp.zeros_like(g)]
    stiffness = system.mobility * force.stiffness_at_contact
    speed = jnp.sqrt(v0**2 + 2 * system.eps * stiffness + 1e-12)
    push = system.mobility * near.envelope * force.magnitude(jnp.clip(near.r * a, 0.5 * a, force.cutoff)) / speed.T
    external = system.mobility * system.external_force(x)
    return push, [jnp.stack([summed(push * u) for u in near.unit], -1) + (external + v0 * g) / speed]


def _cues(system: System, batch: Batch, near: Neighbourhood) -> tuple[Array, list[Array]]:
    """Each neighbour's overlap, and whatever the system knows of its own drift."""
    # Forces without a cutoff need all pairs.
    table = batch.neighbours if math.isfinite(system.reach) else None
    cues = batch.for_each(system, type(system).input_features, table)
    return near.envelope * jax.nn.softplus(7.5 * (2 - near.r)), [cue.reshape(-1, 2) for cue in cues]


def _flights(system: System, batch: Batch, near: Neighbourhood) -> encounters.Flights | None:
    if (block := system.velocity) is None:
        return None
    velocity = batch.state[block.name].reshape(-1, 2) / block.probe_length
    return encounters.flights(velocity, near.table, near.r, jnp.stack(near.unit, -1), near.envelope)


def describe(system: System, batch: Batch, cutoff: float, means: Moments | None) -> Inputs:
    """The features of all particles of all samples, as one graph."""
    n, radius = batch.x.shape[1], float(system.radius)
    if system.radius_range and batch.particles is not None:
        radius = batch.particles.radius.ravel()
    near, v0 = _neighbourhood(system, batch, cutoff, radius), jnp.repeat(batch.v0, n)[:, None]
    plain = isinstance(system, Swimmers) and system.plain
    push, cues = _plain_drift(system, batch, near, v0) if plain else _cues(system, batch, near)  # type: ignore[arg-type]
    walls, place = surroundings.of_walls(system, batch, radius), surroundings.of_place(system, batch)

    # v0 enters beside the thermal speed √(εγ); without thermal noise there is nothing to compare it with.
    activity = v0 / jnp.sqrt(v0**2 + 9 * system.eps * system.gamma + 1e-12)
    condition = jnp.concatenate(
        [5 * (activity - 0.7) * (system.eps > 0), jnp.repeat(log_resolution(system, batch), n)[:, None]], -1
    )
    scalars = [summed(near.shells).T / 3, condition, jnp.log1p(jnp.abs(summed(push)))[:, None], 1 + 0 * v0]
    scalars += [scalar[:, None] for scalar in surroundings.of_particles(system, batch) + walls.scalars + place.scalars]
    vectors = [batch.state[block.name].reshape(-1, 2) / block.probe_length for block in system.variables[1:]]
    vectors += [_soft_clip(cue, limit) / size for cue in cues for limit, size in CLIPS.items()]
    vectors += [] if means is None else _moment_vectors(system, batch, means)
    crowding = jnp.stack([summed(near.shells * u).T for u in near.unit], 1)
    stacked = jnp.concatenate([jnp.stack(vectors + walls.vectors + place.vectors, -1), crowding], -1)
    contact = near.envelope * jax.nn.sigmoid(7.5 * (2 - near.r)) / 2
    graph = edges(near.unit, contact, 0.4 * near.envelope, near.table)
    stacked = surroundings.handed(stacked) if system.chiral else stacked
    return Inputs(jnp.concatenate(scalars, -1), stacked, condition, graph, _flights(system, batch, near))


def sizes(system: System, cutoff: float) -> tuple[int, int]:
    """The numbers of scalars and of vectors, from tracing a single particle."""
    state = State(**{block.name: np.ones((1, 1, system.dimension), np.float32) for block in system.variables})
    particles = None if system.alike else Particles(np.zeros((1, 1), np.int32), np.ones((1, 1), np.float32))
    box = None if system.box is None else np.asarray(system.box, np.float32)
    one = np.ones(1, np.float32)
    batch = Batch(state, one, one, one[None], box, np.zeros((1, 1, 1), np.int32), None, particles)
    seen = jax.eval_shape(
        lambda own: describe(system, own, cutoff, moments(system, own) if system.pooled else None), batch
    )
    return seen.scalars.shape[-1], seen.vectors.shape[-1]
