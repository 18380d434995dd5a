"""The paper's network for the trap."""

import jax
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models.batch import Batch
from eprflow.models.layers import linear_weights
from eprflow.models.networks.base import Network
from eprflow.models.transformer import Transformer, boltzmann_informed, rollout
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


class ParticleTransformer(Network):
    """Every particle is a token and attends to all the others, which costs O(N²)."""

    transformer: Transformer

    def __init__(self, settings: Model, system: System, names: tuple[str, ...], key: Array) -> None:
        self.system, self.names = system, names
        self.transformer = Transformer(settings, system.dimension, len(names), key)

    def _encode(self, batch: Batch) -> tuple[Array, list[Array]]:
        return jax.vmap(self.transformer)(batch.x / (2 * self.system.radius), batch.g)

    def __call__(self, batch: Batch) -> State:
        out = jax.vmap(jax.vmap(self.transformer.decode))(self._encode(batch)[0])
        return self.assemble(boltzmann_informed(self.system, self.names, out, batch), batch)

    def last_layer(self) -> tuple[Array, ...]:
        return linear_weights(self.transformer.decode.layers[-1])

    def attention(self, batch: Batch) -> Float[Array, "sample particle particle"]:
        return jax.vmap(rollout)(self._encode(batch)[1])


ENTRY = ParticleTransformer
