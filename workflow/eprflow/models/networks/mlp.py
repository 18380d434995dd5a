import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models.batch import Batch
from eprflow.models.networks.base import Network
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

HARMONICS = 4


class Perceptron(Network):
    """A fully connected GELU network of the whole state, for small systems, with a linear path beside it.

    Periodic coordinates enter as Fourier features. Where v_x is learned for swimmers, so does the drift.
    With `odd`, v(−r) = −v(r): the mirror symmetry of the ring.
    """

    mlp: eqx.nn.MLP
    linear: Float[Array, "feature output"]
    centre: Float[Array, "particle axis"]
    spread: Float[Array, "particle axis"]
    odd: bool = eqx.field(static=True)

    def __init__(self, settings: Model, system: System, blocks: tuple[str, ...], key: Array) -> None:
        self.system, self.blocks, self.odd = system, blocks, settings.odd
        shape = (system.n_particles, system.dimension)
        self.centre, self.spread = jnp.zeros(shape), jnp.ones(shape)
        per_coordinate = (2 * HARMONICS if system.box else 1) + ("g" in system.blocks) + (len(system.blocks) > 1)
        inputs, outputs = per_coordinate * math.prod(shape), len(blocks) * math.prod(shape)
        mlp = eqx.nn.MLP(inputs, outputs, settings.width, settings.layers, jax.nn.gelu, key=key)
        self.mlp = eqx.tree_at(lambda m: (m.layers[-1].weight, m.layers[-1].bias), mlp, replace_fn=lambda w: w / 100)
        self.linear = jnp.zeros((inputs, outputs))

    def calibrated(self, typical: State) -> Network:
        if self.system.box:
            return self
        centre = 0 * self.centre if self.odd else jnp.mean(typical.x, 0)
        return eqx.tree_at(lambda m: (m.centre, m.spread), self, (centre, jnp.std(typical.x, 0) + 1e-12))

    def _outputs(self, batch: Batch) -> Float[Array, "sample output"]:
        system = self.system
        if system.box:
            phase = 2 * jnp.pi * batch.x / jnp.asarray(system.box)
            features = [f(n * phase) for n in range(1, HARMONICS + 1) for f in (jnp.cos, jnp.sin)]
        else:
            features = [(batch.x - jax.lax.stop_gradient(self.centre)) / jax.lax.stop_gradient(self.spread)]
        if "g" in system.blocks:
            features.append(batch.g)
        if len(system.blocks) > 1:
            features.append(batch.drift(system).x)
        inputs = jnp.stack(features, -1).reshape(len(batch.x), -1)
        return jax.vmap(self.mlp)(inputs) + inputs @ self.linear

    def __call__(self, batch: Batch) -> State:
        out = self._outputs(batch)
        if self.odd:
            out = (out - self._outputs(batch.at(State(-batch.x, -batch.g)))) / 2
        natural = self.system.diffusion.x / jax.lax.stop_gradient(self.spread)
        scale = {"x": batch.v0[:, None, None] if "g" in self.system.blocks else natural, "g": self.system.gamma}
        parts = zip(self.blocks, jnp.split(out, len(self.blocks), -1), strict=True)
        return self.assemble({block: scale[block] * part.reshape(batch.x.shape) for block, part in parts}, batch)


ENTRY = Perceptron
