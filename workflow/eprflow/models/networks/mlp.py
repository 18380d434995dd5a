"""A fully connected network, for small systems and time series."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models.batch import Batch
from eprflow.models.inputs import unsheared
from eprflow.models.layers import dense, linear_weights
from eprflow.models.networks.base import Network
from eprflow.models.product import product
from eprflow.physics.geometry import sides_of
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

HARMONICS = 4


class Perceptron(Network):
    """A GELU network of the whole state, with a linear path beside it.

    Coordinates in a box enter as Fourier features. Where the forces are known, the drift is an input too.
    With `odd` the network obeys v(−r) = −v(r), which is the mirror symmetry of the ring.
    """

    mlp: eqx.nn.MLP
    linear: Float[Array, "feature output"]
    centre: Float[Array, "particle axis"]
    spread: Float[Array, "particle axis"]
    odd: bool = eqx.field(static=True)

    def __init__(self, settings: Model, system: System, names: tuple[str, ...], key: Array) -> None:
        self.system, self.names, self.odd = system, names, settings.odd
        shape = (system.n_particles, system.dimension)
        self.centre, self.spread = jnp.zeros(shape), jnp.ones(shape)
        per_coordinate = (2 * HARMONICS if system.box else 1) + len(system.variables) - 1 + len(self._drift_names)
        inputs, outputs = per_coordinate * math.prod(shape), len(names) * math.prod(shape)
        mlp = eqx.nn.MLP(inputs, outputs, settings.width, settings.layers, jax.nn.gelu, key=key)
        self.mlp = eqx.tree_at(lambda m: (m.layers[-1].weight, m.layers[-1].bias), mlp, replace_fn=lambda w: w / 100)
        self.linear = jnp.zeros((inputs, outputs))

    def calibrated(self, system: System, typical: State) -> Network:
        if system.box and not system.observed:
            return self
        centre = 0 * self.centre if self.odd else jnp.nan_to_num(jnp.nanmean(typical.x, 0))
        spread = jnp.nan_to_num(jnp.nanstd(typical.x, 0), nan=1.0)
        return eqx.tree_at(lambda m: (m.centre, m.spread), self, (centre, spread + 1e-12))

    @property
    def _swims(self) -> bool:
        """Whether the system is one of the paper's swimmers, whose v_x is in proportion to v0."""
        return self.system.plain or self.system.family == "ring"

    @property
    def _drift_names(self) -> tuple[str, ...]:
        if self._swims:
            return ("x",) if self.system.complete else ()
        return self.system.feature_names if len(self.system.variables) > 1 else ()

    def _outputs(self, batch: Batch) -> Float[Array, "sample output"]:
        system = self.system
        if system.box:
            # A bounded axis gets twice its side as a period, so that opposite walls do not look alike.
            periods = np.where(sides_of(system.periods) > 0, system.box, 2 * np.asarray(system.box))
            phase = 2 * jnp.pi * unsheared(batch.x, system.periods) / jnp.asarray(periods)
            features = [f(n * phase) for n in range(1, HARMONICS + 1) for f in (jnp.cos, jnp.sin)]
        else:
            features = [(batch.x - jax.lax.stop_gradient(self.centre)) / jax.lax.stop_gradient(self.spread)]
        features += [batch.state[variable.name] / variable.probe_length for variable in system.variables[1:]]
        if self._drift_names and self._swims:
            features += [batch.drift(system).x]
        elif self._drift_names:
            features += batch.for_each(system, type(system).input_features, None)
        inputs = jnp.stack(features, -1).reshape(len(batch.x), -1)
        return dense(self.mlp.layers, jax.nn.gelu, inputs) + product(inputs, self.linear)

    def _scale(self, name: str, batch: Batch) -> Array | float:
        variable = self.system.variable(name)
        if self._swims:
            return batch.v0[:, None, None] if name == "x" else self.system.gamma
        if len(self.system.variables) == 1:
            return variable.diffusion / jax.lax.stop_gradient(self.spread)
        return self.system.typical_speed(variable)

    def last_layer(self) -> tuple[Array, ...]:
        return *linear_weights(self.mlp.layers[-1]), self.linear

    def __call__(self, batch: Batch) -> State:
        out = self._outputs(batch)
        if self.odd:
            out = (out - self._outputs(batch.at(**{name: -part for name, part in batch.state.items()}))) / 2
        parts = zip(self.names, jnp.split(out, len(self.names), -1), strict=True)
        scaled = {name: self._scale(name, batch) * part.reshape(batch.x.shape) for name, part in parts}
        return self.assemble(scaled, batch)


ENTRY = Perceptron
