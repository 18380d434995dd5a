"""The network's side of the soft modes: how much of each wave a particle takes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.models.drawing import normal_matrix
from eprflow.models.product import product
from eprflow.models.soft_modes import BANDS, GAUGES, SIGNALS, Waves

WIDTH = 32
LIMIT = 3.0  # on a scaled wave: where contacts are breaking, the drift is large and says little


def linearised(waves: Waves, g: Float[Array, "particle axis"], axis: int) -> Float[Array, "particle wave"]:
    """One `axis` of the waves as a function of each particle's own g, so that autodiff finds their divergence."""
    slopes = (waves.slopes[:, :, None, axis] * waves.weights[:, None, :, None]).reshape(len(g), -1, 2)
    change = g - waves.g
    return waves.values[..., axis].reshape(len(g), -1) + slopes[..., 0] * change[:, :1] + slopes[..., 1] * change[:, 1:]


class WaveGates(eqx.Module):
    """A perceptron of a particle's scalars, and of the sizes of its waves, gives each wave a factor."""

    hidden: Array
    gates: Array
    degree: int = eqx.field(static=True)

    def __init__(self, scalars: int, degree: int, key: Array) -> None:
        count, self.degree = BANDS * SIGNALS, degree
        inputs = scalars + GAUGES + count
        self.hidden = normal_matrix(key, inputs, WIDTH)
        self.gates = jnp.zeros((WIDTH + 1, count))

    def __call__(self, scalars: Array, waves: Waves, g: Array) -> Float[Array, "particle axis"]:
        wx, wy = (linearised(waves, g, axis) for axis in (0, 1))
        kept = jax.lax.rsqrt(1 + (wx**2 + wy**2) / LIMIT**2)
        hidden = jax.nn.silu(product(jnp.concatenate([scalars, 4 * waves.solid - 2, 4 - 4 * kept], -1), self.hidden))
        factors = kept * (product(hidden, self.gates[1:]) + self.gates[0])
        return jnp.concatenate([product(factors * w, jnp.ones_like(w[:1].T)) for w in (wx, wy)], -1)
