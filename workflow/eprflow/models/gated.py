"""The terms that a refit adds to the output of `force_aware`.

A term is Σ c_ab h_a u_b, over scalar gates h and vectors u that the trained network has computed for each particle. So
it has the network's symmetries and reach, and it is linear in the weights c. Stored weights follow the order below.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.models.layers import GATE_WIDTH, Channels, WaveGates, limited_waves
from eprflow.models.product import product
from eprflow.models.soft_modes import BANDS, FOR_REFIT, GAUGES, SIGNALS, Waves

MOST_CHANNELS = 16  # of the gates, and of each earlier layer's vectors; the solve costs the square of all weights
EARLIER_LAYERS = 2
ADDED_BANDS = len(FOR_REFIT.shares) - 1
SHAPES_FROM_WAVES = [(1 + GATE_WIDTH, BANDS * SIGNALS + ADDED_BANDS), (1 + GAUGES, ADDED_BANDS * SIGNALS)]


class Term(NamedTuple):
    gates: Float[Array, "particle gate"]
    vectors: Float[Array, "particle axis vector"]


def _with_constant(gates: Channels) -> Channels:
    return jnp.concatenate([jnp.ones_like(gates[:, :1]), gates], -1)


def from_layers(inputs: Array, stages: Sequence[Sequence[Channels]], size: Float[Array, "particle 1"]) -> Term:
    """Gate the vectors of the last layers, and the `inputs`, with the last scalars.

    The earlier vectors still hold what training had no use for, and another state may need.
    """
    scalars, *last = stages[-1]
    earlier = [jnp.stack(vectors, 1)[..., :MOST_CHANNELS] for _, *vectors in stages[:-1][-EARLIER_LAYERS:]]
    vectors = jnp.concatenate([jnp.stack(last, 1), *earlier, inputs], -1)
    return Term(_with_constant(jnp.tanh(scalars[:, :MOST_CHANNELS] / 4)), size[..., None] * vectors)


def shape_from_layers(inputs: int, channels: int, layers: int) -> tuple[int, int]:
    """Return the numbers of gates and of vectors that `from_layers` gives."""
    few = min(channels, MOST_CHANNELS)
    return 1 + few, channels + min(layers, EARLIER_LAYERS) * few + inputs


def from_waves(wave_gates: WaveGates, scalars: Channels, waves: Waves, g: Array) -> list[Term]:
    """Return two terms of the soft modes.

    In the first, the network's gates weigh its own waves and the drift in the added bands. In the second, the gauges of
    the solid weigh all signals in the added bands. That is a linear filter whose weights depend on the packing alone.
    """
    kept, *axes = limited_waves(waves, g)
    limited, count = jnp.stack([kept * part for part in axes], 1), BANDS * SIGNALS
    usual, added = limited[..., :count], limited[..., count:]
    hidden = wave_gates.hidden_layer(scalars, waves, kept[:, :count])
    return [
        Term(_with_constant(hidden), jnp.concatenate([usual, added[..., ::SIGNALS]], -1)),
        Term(_with_constant(waves.solid), added),
    ]


def total(terms: Sequence[Term], weights: Sequence[Float[Array, "gate vector"]]) -> Float[Array, "particle axis"]:
    parts = [product(term.gates, c)[:, None] * term.vectors for term, c in zip(terms, weights, strict=True)]
    return jnp.concatenate(parts, -1).sum(-1)


def products(gates: Float[Array, "*each gate"], vectors: Float[Array, "*each axis vector"]) -> Array:
    """Return each gate times each vector, on (*each, axis, weight). These are a term's derivatives by its weights."""
    return (gates[..., None, :, None] * vectors[..., None, :]).reshape(*vectors.shape[:-1], -1)
