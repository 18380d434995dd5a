"""Beads in a row, joined to each other and to two walls by unit springs. x holds their displacements."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def drift(x: Float[Array, "particle axis"]) -> Float[Array, "particle axis"]:
    with_walls = jnp.pad(x, ((1, 1), (0, 0)))
    return with_walls[:-2] - 2 * x + with_walls[2:]
