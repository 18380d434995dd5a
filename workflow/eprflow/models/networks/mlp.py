import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models import dense
from eprflow.models.batch import Batch
from eprflow.models.networks.base import Network
from eprflow.models.product import product
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

HARMONICS = 4


class Perceptron(Network):
    """A fully connected GELU network of the whole state, for small systems, with a linear path beside it.

    Periodic coordinates enter as Fourier features. For swimmers whose forces are known, so do those.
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
        per_coordinate = (2 * HARMONICS if system.box else 1) + len(system.variables) - 1 + len(self._cue_names)
        inputs, outputs = per_coordinate * math.prod(shape), len(blocks) * math.prod(shape)
        mlp = eqx.nn.MLP(inputs, outputs, settings.width, settings.layers, jax.nn.gelu, key=key)
        self.mlp = eqx.tree_at(lambda m: (m.layers[-1].weight, m.layers[-1].bias), mlp, replace_fn=lambda w: w / 100)
        self.linear = jnp.zeros((inputs, outputs))

    def calibrated(self, typical: State) -> Network:
        if self.system.box and not self.system.observed:
            return self
        centre = 0 * self.centre if self.odd else jnp.nan_to_num(jnp.nanmean(typical.x, 0))
        spread = jnp.nan_to_num(jnp.nanstd(typical.x, 0), nan=1.0)
        return eqx.tree_at(lambda m: (m.centre, m.spread), self, (centre, spread + 1e-12))

    @property
    def _swims(self) -> bool:
        """Whether it is one of the paper's swimmers, whose v_x is in proportion to v0."""
        return self.system.plain or self.system.family == "ring"

    @property
    def _cue_names(self) -> tuple[str, ...]:
        if self._swims:
            return ("x",) if self.system.complete else ()
        return self.system.feature_names if len(self.system.variables) > 1 else ()

    def _outputs(self, batch: Batch) -> Float[Array, "sample output"]:
        system = self.system
        if system.box:
            # Twice the side along a bounded axis, so that opposite walls do not look alike.
            periods = np.where(np.asarray(system.periods) > 0, system.box, 2 * np.asarray(system.box))
            phase = 2 * jnp.pi * batch.x / jnp.asarray(periods)
            features = [f(n * phase) for n in range(1, HARMONICS + 1) for f in (jnp.cos, jnp.sin)]
        else:
            features = [(batch.x - jax.lax.stop_gradient(self.centre)) / jax.lax.stop_gradient(self.spread)]
        features += [batch.state[block.name] / block.probe_length for block in system.variables[1:]]
        if self._cue_names:
            features += (
                [batch.drift(system).x] if self._swims else batch.for_each(system, type(system).input_features, None)
            )
        inputs = jnp.stack(features, -1).reshape(len(batch.x), -1)
        return dense.through(self.mlp.layers, jax.nn.gelu, inputs) + product(inputs, self.linear)

    def _scale(self, name: str, batch: Batch) -> Array | float:
        block = self.system.variable(name)
        if self._swims:
            return batch.v0[:, None, None] if name == "x" else self.system.gamma
        if len(self.system.variables) == 1:
            return block.diffusion / jax.lax.stop_gradient(self.spread)
        return self.system.typical_speed(block)

    def __call__(self, batch: Batch) -> State:
        out = self._outputs(batch)
        if self.odd:
            out = (out - self._outputs(batch.at(**{name: -part for name, part in batch.state.items()}))) / 2
        parts = zip(self.blocks, jnp.split(out, len(self.blocks), -1), strict=True)
        return self.assemble(
            {name: self._scale(name, batch) * part.reshape(batch.x.shape) for name, part in parts}, batch
        )


ENTRY = Perceptron
