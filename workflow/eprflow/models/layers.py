"""Small parts of networks: initial weights, dense layers, and the modules for velocities and for soft modes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models.product import product
from eprflow.models.soft_modes import BANDS, GAUGES, SIGNALS, Waves
from eprflow.physics.state import dot

Channels = Float[Array, "particle channel"]

FEWEST_DRAWN = 2**14  # JAX would compile its generator for each shape, so we draw this many and keep the first
INVARIANTS, ENCOUNTER_WIDTH, ENCOUNTER_OUTPUTS = 7, 24, 4
SLOW = 0.2  # in typical velocities: below this relative speed, a pair's direction of flight means little
GATE_WIDTH = 32
WAVE_LIMIT = 3.0  # on a scaled wave: where contacts are breaking, the drift is large and says little


def normal_matrix(key: Array, rows: int, columns: int, gain: float = 1.0, terms: int | None = None) -> Array:
    """Draw entries with the standard deviation `gain` / √`terms`. By default there are as many terms as rows."""
    drawn = jax.random.normal(key, (max(rows * columns, FEWEST_DRAWN),))
    flat = drawn if isinstance(drawn, jax.core.Tracer) else np.asarray(drawn)
    return jax.device_put(gain * flat[: rows * columns].reshape(rows, columns) / math.sqrt(terms or rows))


def softening(squared: Array, limit: float) -> Array:
    """Return the factor that leaves a small value alone and brings a large one down to `limit`, given its square."""
    return jax.lax.rsqrt(1 + squared / limit**2)


def dense(layers: Sequence[eqx.nn.Linear], activation: Callable[[Array], Array], inputs: Array) -> Array:
    """Apply the layers along the last axis of `inputs`, with the `activation` between them."""
    hidden = inputs.reshape(-1, inputs.shape[-1])
    for number, layer in enumerate(layers):
        hidden = product(activation(hidden) if number else hidden, layer.weight.T) + jnp.asarray(layer.bias)
    return hidden.reshape(*inputs.shape[:-1], -1)


def linear_weights(layer: eqx.nn.Linear) -> tuple[Array, ...]:
    return (layer.weight,) if layer.bias is None else (layer.weight, layer.bias)


class Flights(NamedTuple):
    """How neighbours fly past each other, on (neighbour, particle) and a last axis."""

    invariants: Array
    unit: Array  # pointing away from the neighbour
    relative: Array  # velocity
    envelope: Array


def flights(velocity: Float[Array, "particle axis"], table: Array, r: Array, unit: Array, envelope: Array) -> Flights:
    """Describe each pair's flight. The distance `r` is in radii, so that 2 is contact."""
    relative = velocity - velocity[table]
    speed = jnp.sqrt(dot(relative, relative) + SLOW**2)
    parting = dot(relative, unit)
    impact = r * jnp.sqrt(1 - (parting / speed) ** 2)
    touching, on_course = (jnp.tanh(2 * (2 - distance)) for distance in (r, impact))
    invariants = [r / 2 - 1, touching, speed - 1, parting, 2 * parting / speed, impact / 2 - 1, on_course]
    return Flights(jnp.stack(invariants, -1), unit, relative, envelope[..., None])


class Encounters(eqx.Module):
    """A perceptron of each pair's flight weighs the pair's two vectors, and each particle sums over its pairs.

    Two particles with inertia stay correlated while they part. The correlation depends on the distance, the relative
    velocity and the impact parameter together, which sums over shells of neighbours cannot express.
    """

    layers: list[eqx.nn.Linear]
    to_scalars: Array
    to_vectors: Array

    def __init__(self, channels: int, key: Array) -> None:
        keys, sizes = jax.random.split(key, 5), (INVARIANTS, ENCOUNTER_WIDTH, ENCOUNTER_WIDTH, 3 * ENCOUNTER_OUTPUTS)
        self.layers = [eqx.nn.Linear(m, n, key=k) for m, n, k in zip(sizes, sizes[1:], keys, strict=False)]
        self.to_scalars, self.to_vectors = (normal_matrix(k, ENCOUNTER_OUTPUTS, channels, terms=1) for k in keys[3:])

    def __call__(self, pairs: Flights) -> list[Channels]:
        """Return scalars, followed by each component of vectors."""
        hidden = dense(self.layers, jax.nn.silu, pairs.invariants)
        scalars, along, with_flight = jnp.split(pairs.envelope * hidden, 3, -1)
        axes = range(pairs.unit.shape[-1])
        vectors = [along * pairs.unit[..., [axis]] + with_flight * pairs.relative[..., [axis]] for axis in axes]
        return [scalars.sum(0) @ self.to_scalars, *(part.sum(0) @ self.to_vectors for part in vectors)]


def _linearised(waves: Waves, g: Float[Array, "particle axis"], axis: int) -> Float[Array, "particle wave"]:
    """Return one axis of the waves as a function of each particle's g, so that autodiff finds their divergence."""
    slopes = (waves.slopes[:, :, None, axis] * waves.weights[:, None, :, None]).reshape(len(g), -1, 2)
    change = g - waves.g
    return waves.values[..., axis].reshape(len(g), -1) + slopes[..., 0] * change[:, :1] + slopes[..., 1] * change[:, 1:]


def limited_waves(waves: Waves, g: Float[Array, "particle axis"]) -> tuple[Channels, Channels, Channels]:
    """Return the factor that limits the size of each wave, followed by the two axes of the waves."""
    wx, wy = (_linearised(waves, g, axis) for axis in (0, 1))
    return softening(wx**2 + wy**2, WAVE_LIMIT), wx, wy


class WaveGates(eqx.Module):
    """A perceptron of a particle's scalars, and of the sizes of its soft-mode waves, gives each wave a factor."""

    hidden: Array
    gates: Array
    degree: int = eqx.field(static=True)

    def __init__(self, scalars: int, degree: int, key: Array) -> None:
        count, self.degree = BANDS * SIGNALS, degree
        self.hidden = normal_matrix(key, scalars + GAUGES + count, GATE_WIDTH)
        self.gates = jnp.zeros((GATE_WIDTH + 1, count))

    def hidden_layer(self, scalars: Array, waves: Waves, kept: Channels) -> Channels:
        return jax.nn.silu(product(jnp.concatenate([scalars, 4 * waves.solid - 2, 4 - 4 * kept], -1), self.hidden))

    def __call__(self, scalars: Array, waves: Waves, g: Array) -> Float[Array, "particle axis"]:
        kept, wx, wy = limited_waves(waves, g)
        factors = kept * (product(self.hidden_layer(scalars, waves, kept), self.gates[1:]) + self.gates[0])
        return jnp.concatenate([product(factors * w, jnp.ones_like(w[:1].T)) for w in (wx, wy)], -1)
