"""Per-particle divergences ∇_i·v_i by forward-mode differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eprflow.models.batch import Batch, Vectors
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Field = Callable[[Batch], State]
Scalars = Float[Array, "sample out"]
Colours = Int[Array, "sample particle"] | None  # None gives each particle a colour of its own


def directions(system: System, batch: Batch, block: str) -> Float[Array, "direction sample particle axis"]:
    """An orthonormal basis of the directions in which each particle's `block` can move."""
    if block == "g" and system.unit_orientation:
        return jnp.stack([-batch.g[..., 1], batch.g[..., 0]], axis=-1)[None]
    shape = getattr(batch, block).shape
    return jnp.broadcast_to(jnp.eye(shape[-1])[:, None, None], (shape[-1], *shape))


def along(system: System, batch: Batch, block: str, numbers: Vectors) -> Vectors:
    """The vectors whose components in the basis `directions` are the leading entries of `numbers`."""
    basis = directions(system, batch, block)
    return sum(direction * numbers[..., i, None] for i, direction in enumerate(basis))


def varying(field: Field, batch: Batch, block: str) -> Callable[[Array], Array]:
    """One block of `field` as a function of the same block of the state."""
    return lambda part: getattr(field(batch.at(batch.state._replace(**{block: part}))), block)


def probed(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """v, and Hutchinson's unbiased estimate zᵢ·(Jz)ᵢ of each block's divergence, from the signs of `normal`."""
    probes = {b: along(system, batch, b, jnp.where(getattr(normal, b) < 0, -1.0, 1.0)) for b in system.blocks}
    # One derivative serves both blocks, at the price of zero-mean cross terms. A network can turn sharply with
    # x but not with g, so a shorter probe in x keeps them small, and training stable.
    length = {"x": 0.25, "g": 1.0}
    tangents = {block: length[block] * z for block, z in probes.items()}
    primals = {block: getattr(batch, block) for block in probes}
    velocity, change = jax.jvp(lambda parts: field(batch.at(batch.state._replace(**parts))), (primals,), (tangents,))
    parts = {b: (getattr(change, b) * z[:, : batch.n_out]).sum(-1) / length[b] for b, z in probes.items()}
    return velocity, State(0 * batch.weight, 0 * batch.weight)._replace(**parts)


def probed_apart(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """As `probed`, with a derivative for each block and so without cross terms."""
    parts = {}
    for block in system.blocks:
        z = along(system, batch, block, jnp.where(getattr(normal, block) < 0, -1.0, 1.0))
        v, change = jax.jvp(varying(field, batch, block), (getattr(batch, block),), (z,))
        parts[block] = v, (change * z[:, : batch.n_out]).sum(-1)
    zero = [(0 * part[:, : batch.n_out], 0 * batch.weight) for part in batch.state]
    velocity, divergence = zip(*State(*zero)._replace(**parts), strict=True)
    return State(*velocity), State(*divergence)


def coloured_diagonal(field: Field, system: System, batch: Batch, block: str, colours: Colours) -> Scalars:
    """The exact divergence, from one derivative for each colour and direction.

    Particles of one colour must not affect each other. Those of colour −1 are skipped.
    """
    basis = directions(system, batch, block)
    labels = np.arange(batch.x.shape[1]) if colours is None else colours
    _, linear = jax.linearize(varying(field, batch, block), getattr(batch, block))

    def add(n: Array, total: Scalars) -> Scalars:
        z = basis[n % len(basis)] * (labels == n // len(basis))[..., None]
        return total + (linear(z) * z[:, : batch.n_out]).sum(-1)

    # Without colours the count is a constant, and the loop can itself be differentiated.
    count = len(basis) * (batch.n_out if colours is None else colours.max() + 1)
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(batch.weight), unroll=colours is None and bool(count <= 2))
