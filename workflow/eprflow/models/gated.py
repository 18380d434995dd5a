"""The terms that a refit adds to the output of `force_aware`.

A term is Σ c_ab h_a u_b, over scalar gates h and vectors u that the trained network has computed for each particle. So
it has the network's symmetries and reach, and it is linear in the weights c. Stored weights follow the order below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models.layers import Channels, WaveGates, limited_waves
from eprflow.models.product import product
from eprflow.models.soft_modes import BANDS, FOR_REFIT, SIGNALS, Waves

# The solve costs the square of the number of weights, so only this many of each kind of gate are taken.
SCALAR_GATES, FIRST_LAYER_GATES, WAVE_GATES = 16, 32, 16
ADDED_BANDS = len(FOR_REFIT.shares) - 1
SHAPES_FROM_WAVES = [(1 + WAVE_GATES, BANDS * SIGNALS + ADDED_BANDS), (1, ADDED_BANDS * SIGNALS)]


class Term(NamedTuple):
    gates: Float[Array, "particle gate"]
    vectors: list[Float[Array, "particle vector"]]  # by axis


def from_layers(inputs: Array, first_hidden: Channels, last: Sequence[Channels], size: Channels) -> list[Term]:
    """Return two terms: the last layer's vectors under gates, and the vectors among the `inputs` as they are.

    The gates are the last scalars and the hidden units of the first layer. Those still describe a particle's contacts
    in ways that training had no use for, and that another state may need.
    """
    scalars, *vectors = last
    gates = [jnp.ones_like(size), jnp.tanh(scalars[:, :SCALAR_GATES] / 4), first_hidden[:, :FIRST_LAYER_GATES]]
    return [Term(size * jnp.concatenate(gates, -1), vectors), Term(size, list(jnp.unstack(inputs, axis=1)))]


def shapes_from_layers(inputs: int, channels: int, width: int) -> list[tuple[int, int]]:
    """Return the numbers of gates and of vectors in each term of `from_layers`."""
    return [(1 + min(channels, SCALAR_GATES) + min(width, FIRST_LAYER_GATES), channels), (1, inputs)]


def from_waves(wave_gates: WaveGates, scalars: Channels, waves: Waves, g: Array) -> list[Term]:
    """Return two terms of the soft modes.

    In the first, the network's gates weigh its own waves and the drift in the added bands. The second is a linear
    filter of all signals in the added bands.
    """
    kept, *axes = limited_waves(waves, g)
    limited, count, ones = [kept * part for part in axes], BANDS * SIGNALS, jnp.ones_like(kept[:, :1])
    hidden = wave_gates.hidden_layer(scalars, waves, kept[:, :count])[:, :WAVE_GATES]
    gated = [jnp.concatenate([part[:, :count], part[:, count::SIGNALS]], -1) for part in limited]
    return [Term(jnp.concatenate([ones, hidden], -1), gated), Term(ones, [part[:, count:] for part in limited])]


def total(terms: Sequence[Term], weights: Sequence[Float[Array, "gate vector"]]) -> Float[Array, "particle axis"]:
    """Sum the terms, axis by axis and by products, since XLA's sums over short axes are slow."""
    summed = jnp.zeros(())
    for term, c in zip(terms, weights, strict=True):
        factors, ones = product(term.gates, c), np.ones((c.shape[1], 1), c.dtype)
        summed += jnp.concatenate([product(factors * part, ones) for part in term.vectors], -1)
    return summed


def products(gates: Float[Array, "*each gate"], vectors: Float[Array, "*each axis vector"]) -> Array:
    """Return each gate times each vector, on (*each, axis, weight). These are a term's derivatives by its weights."""
    return (gates[..., None, :, None] * vectors[..., None, :]).reshape(*vectors.shape[:-1], -1)
