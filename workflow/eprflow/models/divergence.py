"""Each particle's divergence ∇_i·v_i, by forward-mode differentiation. The sum is the paper's Eq. 14.

Derivatives are taken along `Variable.directions`, so a unit vector gets its divergence on the circle or the sphere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eprflow.models.batch import Batch, Vectors
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

Field = Callable[[Batch], State]
Divergence = Float[Array, "sample out"]


class Colours(NamedTuple):
    """Particles of one colour are moved together. If they do not affect each other, the divergence is exact.

    Otherwise the random signs give their effect on each other a mean of zero.
    """

    labels: Int[np.ndarray | Array, "sample particle"]  # −1 for particles that are skipped
    signs: Float[np.ndarray | Array, "sample particle axis"]


def _varying(field: Field, batch: Batch, name: str) -> Callable[[Array], Array]:
    """Return one variable's part of `field`, as a function of that variable."""
    return lambda values: field(batch.at(**{name: values}))[name]


def _probe(variable: Variable, batch: Batch, normal: State) -> Vectors:
    return variable.along(batch.state[variable.name], jnp.where(normal[variable.name] < 0, -1.0, 1.0))


def probed(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """Return v, and Hutchinson's unbiased estimate zᵢ·(Jz)ᵢ of each variable's divergence.

    The probe z holds the signs of `normal`. One derivative serves all variables, which adds cross terms of mean zero.
    """
    probes = State(**{variable.name: _probe(variable, batch, normal) for variable in system.learned_variables})
    lengths = State(**{variable.name: variable.probe_length for variable in system.learned_variables})
    primals = {name: batch.state[name] for name in probes.names}
    tangents = {name: lengths[name] * probe for name, probe in probes.items()}
    velocity, change = jax.jvp(lambda values: field(batch.at(**values)), (primals,), (tangents,))
    return velocity, change.map(lambda dv, z, length: (dv * z).sum(-1) / length, batch.predicted(probes), lengths)


def probed_apart(field: Field, system: System, batch: Batch, normal: State) -> tuple[State, State]:
    """Do as `probed` does, but with a derivative for each variable, and so without cross terms."""
    velocity, divergence = {}, {}
    for variable in system.learned_variables:
        name, z = variable.name, _probe(variable, batch, normal)
        velocity[name], change = jax.jvp(_varying(field, batch, name), (batch.state[name],), (z,))
        divergence[name] = (change * z[:, : batch.n_out]).sum(-1)
    return State(**velocity), State(**divergence)


def coloured(field: Field, variable: Variable, batch: Batch, colours: Colours | None) -> Divergence:
    """Return the divergence from one derivative for each colour and direction. By default each particle differs."""
    values = jnp.asarray(batch.state[variable.name])
    basis = variable.directions(values)
    labels = jnp.arange(batch.x.shape[1]) if colours is None else colours.labels
    if colours is not None:
        basis = basis * jnp.moveaxis(colours.signs, -1, 0)[: len(basis), ..., None]
    _, linear = jax.linearize(_varying(field, batch, variable.name), values)

    def add(n: Array, total: Divergence) -> Divergence:
        z = basis[n % len(basis)] * (labels == n // len(basis))[..., None]
        return total + (linear(z) * z[:, : batch.n_out]).sum(-1)

    # Without colours the count is a constant, and the loop can itself be differentiated.
    count = len(basis) * (batch.n_out if colours is None else labels.max() + 1)
    return jax.lax.fori_loop(0, count, add, jnp.zeros_like(batch.weight), unroll=colours is None and bool(count <= 2))
