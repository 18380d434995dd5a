"""What the force-aware network sees beyond a plain system: kinds of particle, walls, place and handedness."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models.batch import Batch
from eprflow.physics.state import turned
from eprflow.physics.systems.base import System

WALL_RANGES = (0.3, 1.0, 3.0, 9.0)  # in radii, beyond contact: from the force's range to a swimmer's persistence
HARMONICS = (1, 2, 3, 4)  # of the box, along each axis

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


def from_the_middle(batch: Batch) -> Float[Array, "sample particle axis"]:
    """Positions in units of a third of the box's longer side."""
    assert batch.box is not None
    return 3 * (batch.x - batch.box / 2) / batch.box.max()


def of_place(system: System, batch: Batch) -> Features:
    """Where each particle is, for a system that may have any potential, arena or drive."""
    if not system.observed:
        return Features([], [])
    periodic = np.asarray(system.periods) > 0
    phase = (batch.x * np.where(periodic, 2 * np.pi, np.pi) / batch.box).reshape(-1, system.dimension)
    waves = [wave(n * along) / 2 for n in HARMONICS for wave in (jnp.cos, jnp.sin) for along in phase.T]
    offset = from_the_middle(batch).reshape(phase.shape) * ~periodic
    axes = [jnp.broadcast_to(axis / 2, phase.shape) for axis in jnp.eye(system.dimension)]
    return Features([*waves, (offset**2).sum(-1)], [offset, *axes])


def handed(vectors: Float[Array, "particle axis feature"]) -> Float[Array, "particle axis feature"]:
    """With each vector also turned a quarter, products can tell left from right. Nothing else in the network can."""
    return jnp.concatenate([vectors, turned(vectors.swapaxes(1, 2)).swapaxes(1, 2)], -1)
