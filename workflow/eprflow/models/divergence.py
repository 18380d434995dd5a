"""Per-particle divergences ∇_i·v_i by forward-mode differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from eprflow.models.batch import Batch, Vectors
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

Field = Callable[[Batch], State]
Scalars = Float[Array, "sample out"]


class Colours(NamedTuple):
    """Who is nudged together. If they do not affect each other, the divergence is exact.

    Otherwise, random signs leave what they add to each other with a mean of zero.
    """

    labels: Int[Array, "sample particle"]  # −1 for those that are skipped
    signs: Float[Array, "sample particle axis"]


def varying(field: Field, batch: Batch, name: str) -> Callable[[Array], Array]:
    """One block of `field` as a function of the same block of the state."""
    return lambda part: field(batch.at(**{name: part}))[name]


def _probe(block: Variable, batch: Batch, normal: State) -> Vectors:
    return block.along(batch.state[block.name], jnp.where(normal[block.name] < 0, -1.0, 1.0))


def probed(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """v, and Hutchinson's unbiased estimate zᵢ·(Jz)ᵢ of each block's divergence, from the signs of `normal`.

    One derivative serves all blocks, at the price of cross terms of mean zero.
    """
    probes = State(**{block.name: _probe(block, batch, normal) for block in system.learned_variables})
    lengths = State(**{block.name: block.probe_length for block in system.learned_variables})
    primals = {name: batch.state[name] for name in probes.names}
    tangents = {name: lengths[name] * probe for name, probe in probes.items()}
    velocity, change = jax.jvp(lambda parts: field(batch.at(**parts)), (primals,), (tangents,))
    return velocity, change.map(lambda dv, z, length: (dv * z).sum(-1) / length, batch.predicted(probes), lengths)


def probed_apart(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """As `probed`, with a derivative for each block and so without cross terms."""
    velocity, divergence = {}, {}
    for block in system.learned_variables:
        name, z = block.name, _probe(block, batch, normal)
        velocity[name], change = jax.jvp(varying(field, batch, name), (batch.state[name],), (z,))
        divergence[name] = (change * z[:, : batch.n_out]).sum(-1)
    return State(**velocity), State(**divergence)


def coloured_diagonal(field: Field, block: Variable, batch: Batch, colours: Colours | None) -> Scalars:
    """The divergence, from one derivative for each colour and direction. None gives each particle its own colour."""
    values = jnp.asarray(batch.state[block.name])
    basis, labels = block.directions(values), jnp.arange(batch.x.shape[1])
    if colours is not None:
        basis, labels = basis * jnp.moveaxis(colours.signs, -1, 0)[: len(basis), ..., None], colours.labels
    _, linear = jax.linearize(varying(field, batch, block.name), values)

    def add(n: Array, total: Scalars) -> Scalars:
        z = basis[n % len(basis)] * (labels == n // len(basis))[..., None]
        return total + (linear(z) * z[:, : batch.n_out]).sum(-1)

    # Without colours the count is a constant, and the loop can itself be differentiated.
    count = len(basis) * (batch.n_out if colours is None else labels.max() + 1)
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(batch.weight), unroll=colours is None and bool(count <= 2))
