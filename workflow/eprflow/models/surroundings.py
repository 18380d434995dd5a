"""What the force-aware network sees beyond a plain system: kinds of particle, walls and handedness."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.models.batch import Batch
from eprflow.physics.state import turned
from eprflow.physics.systems.base import System

WALL_RANGES = (0.3, 1.0, 3.0, 9.0)  # in radii, beyond contact: from the force's range to a swimmer's persistence

Scalar = Float[Array, " particle"]
Vector = Float[Array, "particle axis"]


class Features(NamedTuple):
    scalars: list[Scalar]
    vectors: list[Vector]


def of_particles(system: System, batch: Batch) -> list[Scalar]:
    if batch.particles is None:
        return []
    species, radius = (part.ravel() for part in batch.particles)
    kinds = [jnp.where(species == number, 1.0, 0.0) for number in range(len(system.species))]
    return [*kinds, 3 * jnp.log(radius / system.radius)] if system.radius_range else kinds


def of_walls(system: System, batch: Batch, radius: Array | float) -> Features:
    """How near the walls are, and in which direction, at several ranges."""
    if not system.geometry.has_walls:
        return Features([], [])
    walls = batch.geometry(system).to_walls(batch.x.reshape(-1, system.dimension))
    gap = (walls.distance - jnp.reshape(radius, (-1, 1))) / system.radius
    nearness = [2 * jax.nn.sigmoid(-gap / length) for length in WALL_RANGES]
    return Features([own.sum(-1) for own in nearness], [(own[..., None] * walls.normal).sum(-2) for own in nearness])


def handed(vectors: Float[Array, "particle axis feature"]) -> Float[Array, "particle axis feature"]:
    """With each vector also turned a quarter, products can tell left from right. Nothing else in the network can."""
    return jnp.concatenate([vectors, turned(vectors.swapaxes(1, 2)).swapaxes(1, 2)], -1)
