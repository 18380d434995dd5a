"""The paper's network for motility-induced phase separation."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.errors import EprflowError
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours, Divergence
from eprflow.models.layers import linear_weights
from eprflow.models.networks.base import Network
from eprflow.models.transformer import Transformer, boltzmann_informed, rollout
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import nearest
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

GROUP = 64  # neighbourhoods encoded at once, which bounds the memory


class LocalTransformer(Network):
    """Each particle's score comes from a transformer over its nearest neighbours.

    It does not depend on N. It jumps where the set of neighbours changes, so it can learn only the score in g.
    """

    transformer: Transformer
    count: int = eqx.field(static=True)
    any_size = True

    def __init__(self, settings: Model, system: System, names: tuple[str, ...], key: Array) -> None:
        if "x" in system.learned:
            raise EprflowError("local_transformer is not continuous in x: set system.orientation_only: true")
        self.system, self.names, self.count = system, names, settings.neighbours
        self.transformer = Transformer(settings, system.dimension, 1, key)

    def neighbours(self, x: np.ndarray, system: System) -> np.ndarray:
        return np.stack([nearest(snapshot, system.periods, self.count) for snapshot in x])

    @property
    def halo(self) -> int:
        return 1

    def context(self, patch: int) -> int:
        return math.ceil(self.with_rim(patch, 1.5 * self.count ** (1 / self.system.dimension)))

    def _over_neighbourhoods(self, function: Callable[[Array, Array], Array], batch: Batch, central_g: Array) -> Array:
        """Apply `function` to each particle's tokens (x, g), of which the first is the particle itself."""
        assert batch.neighbours is not None
        sample, table = jnp.arange(len(batch.x))[:, None, None], batch.neighbours[:, : batch.n_out]
        periods = batch.geometry(self.system).periods
        apart = minimum_image(batch.x[sample, table] - batch.x[:, : batch.n_out, None], periods)
        x = jnp.concatenate([0 * apart[:, :, :1], apart], 2) / (2 * self.system.radius)
        g = jnp.concatenate([central_g[:, : batch.n_out, None], batch.g[sample, table]], 2)
        tokens = tuple(part.reshape(-1, *part.shape[2:]) for part in (x, g))
        out = jax.lax.map(lambda pair: function(*pair), tokens, batch_size=GROUP)
        return out.reshape(*batch.weight.shape, -1)

    def _velocity(self, batch: Batch, central_g: Array) -> State:
        encoder = self.transformer
        out = self._over_neighbourhoods(lambda x, g: encoder.decode(encoder(x, g)[0][0]), batch, central_g)
        return self.assemble(boltzmann_informed(self.system, self.names, out, batch), batch.at(g=central_g))

    def __call__(self, batch: Batch) -> State:
        return self._velocity(batch, batch.g)

    def divergence(self, batch: Batch, name: str, colours: Colours | None) -> Divergence:
        # Each particle has a separate copy of its neighbours, so all first tokens can be varied at once.
        def along(z: Array) -> Divergence:
            change = jax.jvp(lambda g: self._velocity(batch, g).g, (batch.g,), (z,))[1]
            return (change * z[:, : batch.n_out]).sum(-1)

        return jax.vmap(along)(self.system.variable("g").directions(jnp.asarray(batch.g))).sum(0)

    def last_layer(self) -> tuple[Array, ...]:
        return linear_weights(self.transformer.decode.layers[-1])

    def attention(self, batch: Batch) -> Float[Array, "sample particle particle"]:
        assert batch.neighbours is not None
        rows = self._over_neighbourhoods(lambda x, g: rollout(self.transformer(x, g)[1])[0], batch, batch.g)
        itself = jnp.broadcast_to(jnp.arange(batch.n_out)[:, None], (*batch.weight.shape, 1))
        columns = jnp.concatenate([itself, batch.neighbours[:, : batch.n_out]], -1)
        return jnp.put_along_axis(jnp.zeros((*itself.shape[:2], batch.x.shape[1])), columns, rows, -1, inplace=False)


ENTRY = LocalTransformer
