"""How neighbours fly past each other, for systems with velocities.

A pair that has just met stays correlated while it parts. What it remembers depends on the distance, the relative
velocity and the impact parameter together, which sums over shells of neighbours cannot express.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.models import dense
from eprflow.models.drawing import normal_matrix
from eprflow.physics.state import dot

INVARIANTS, WIDTH, OUTPUTS = 7, 24, 4
SLOW = 0.2  # of a typical velocity: below this, a pair's direction of flight means little


class Flights(NamedTuple):
    """On (neighbour, particle), with a last axis."""

    invariants: Array
    unit: Array  # from the neighbour
    relative: Array  # velocity
    envelope: Array


def flights(velocity: Float[Array, "particle axis"], table: Array, r: Array, unit: Array, envelope: Array) -> Flights:
    """`r` is in radii, so that 2 is contact."""
    relative = velocity - velocity[table]
    speed = jnp.sqrt(dot(relative, relative) + SLOW**2)
    parting = dot(relative, unit)
    impact = r * jnp.sqrt(1 - (parting / speed) ** 2)
    touching, on_course = (jnp.tanh(2 * (2 - distance)) for distance in (r, impact))
    invariants = [r / 2 - 1, touching, speed - 1, parting, 2 * parting / speed, impact / 2 - 1, on_course]
    return Flights(jnp.stack(invariants, -1), unit, relative, envelope[..., None])


class Encounters(eqx.Module):
    """A perceptron of each pair's invariants weighs its two vectors, and a particle sums over its pairs."""

    layers: list[eqx.nn.Linear]
    to_scalars: Array
    to_vectors: Array

    def __init__(self, channels: int, key: Array) -> None:
        keys, sizes = jax.random.split(key, 5), (INVARIANTS, WIDTH, WIDTH, 3 * OUTPUTS)
        self.layers = [eqx.nn.Linear(m, n, key=k) for m, n, k in zip(sizes, sizes[1:], keys, strict=False)]
        self.to_scalars, self.to_vectors = (normal_matrix(k, OUTPUTS, channels, terms=1) for k in keys[3:])

    def __call__(self, seen: Flights) -> tuple[Array, Array, Array]:
        """Scalars, and the two components of vectors, each on (particle, channel)."""
        hidden = dense.through(self.layers, jax.nn.silu, seen.invariants)
        scalars, along, with_flight = jnp.split(seen.envelope * hidden, 3, -1)
        vx, vy = (along * seen.unit[..., [axis]] + with_flight * seen.relative[..., [axis]] for axis in (0, 1))
        return scalars.sum(0) @ self.to_scalars, vx.sum(0) @ self.to_vectors, vy.sum(0) @ self.to_vectors
