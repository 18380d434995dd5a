"""The network's side of the soft modes: how much of each wave a particle takes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.models.soft_modes import BANDS, GAUGES, SIGNALS, Waves

WIDTH = 32
LIMIT = 3.0  # on a scaled wave: where contacts are breaking, the drift is large and says little


def linearised(waves: Waves, g: Float[Array, "particle axis"]) -> Float[Array, "particle band signal axis"]:
    """The waves as a function of each particle's own g, so that autodiff finds their part of the divergence."""
    change = (waves.slopes * (g - waves.g)[:, None, None]).sum(-1)
    return waves.values + change[:, :, None] * waves.weights[:, None, :, None]


class WaveGates(eqx.Module):
    """A perceptron of a particle's scalars, and of the sizes of its waves, gives each wave a factor."""

    hidden: Array
    gates: Array
    degree: int = eqx.field(static=True)

    def __init__(self, scalars: int, degree: int, key: Array) -> None:
        count, self.degree = BANDS * SIGNALS, degree
        inputs = scalars + GAUGES + count
        self.hidden = jax.random.normal(key, (inputs, WIDTH)) / math.sqrt(inputs)
        self.gates = jnp.zeros((WIDTH + 1, count))

    def __call__(self, scalars: Array, waves: Waves, g: Array) -> Float[Array, "particle axis"]:
        vectors = linearised(waves, g).reshape(len(g), -1, 2)
        kept = jax.lax.rsqrt(1 + (vectors[..., 0] ** 2 + vectors[..., 1] ** 2) / LIMIT**2)
        hidden = jax.nn.silu(jnp.concatenate([scalars, 4 * waves.solid - 2, 4 - 4 * kept], -1) @ self.hidden)
        factors = kept * (hidden @ self.gates[1:] + self.gates[0])
        return jnp.stack([(factors * vectors[..., axis]).sum(-1) for axis in (0, 1)], -1)
