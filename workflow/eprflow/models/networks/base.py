"""What a network provides."""

import abc
import itertools
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from eprflow.errors import EprflowError
from eprflow.models import soft_modes
from eprflow.models.batch import Batch, Picked
from eprflow.models.divergence import Colours, Divergence, coloured
from eprflow.models.soft_modes import Slopes, Waves
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


class Network(eqx.Module):
    """A map from snapshots to the current velocity v = b − D ∇log ρ (the paper's Eq. 6), for the variables `names`.

    A subclass is built as `Network(settings, system, names, key)`. The defaults below suit a network in which every
    particle may depend on every other.
    """

    system: System = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    any_size: ClassVar[bool] = False  # whether it may be applied at another N or packing fraction

    @abc.abstractmethod
    def __call__(self, batch: Batch) -> State: ...

    def neighbours(self, x: np.ndarray, system: System) -> np.ndarray | None:
        """Return the neighbour tables of snapshots of `system`, if the network reads any."""
        return None

    @property
    def wave_degree(self) -> int:
        """The degree of the soft modes' filters, or 0 if the network reads no soft modes."""
        return 0

    def waves(self, system: System, state: State, resolution: np.ndarray | float, slopes: Slopes) -> Waves | None:
        return soft_modes.waves(system, state, resolution, self.wave_degree, slopes) if self.wave_degree else None

    @property
    def halo(self) -> int | None:
        """The number of neighbour steps around a patch that affect it, or None if the network needs whole frames."""
        return None

    def context(self, patch: int) -> int:
        """Return how many particles the network should see when it trains on the nearest `patch` of them."""
        raise NotImplementedError(f"{type(self).__name__} has a halo, so it must define context")

    def with_rim(self, patch: int, rim: float) -> float:
        """Return the number of particles in a cube of `patch` particles whose side has grown by `rim` particles."""
        return (patch ** (1 / self.system.dimension) + rim) ** self.system.dimension

    def colour_steps(self, name: str) -> int | None:
        """Return the number of neighbour steps over which a variable acts, or None if colours are not used."""
        return None

    def divergence(self, batch: Batch, name: str, colours: Colours | None) -> Divergence:
        """Return each particle's divergence ∇_i·v_i in one variable."""
        return coloured(self, self.system.variable(name), batch, colours)

    def calibrated(self, system: System, typical: State) -> "Network":
        """Return the network with its fixed scales set from typical snapshots of `system`."""
        return self

    def prepared_for_refit(self) -> "Network":
        """Return the network with any further features that a refit gives it. Their weights are zero."""
        return self

    def last_layer(self) -> tuple[Array, ...]:
        """Return the weights in which v is linear, which a refit solves for."""
        raise EprflowError(f"the network {type(self).__name__} defines no last_layer, so it cannot be refitted")

    def with_last_layer(self, weights: Float[Array | np.ndarray, " weight"]) -> "Network":
        old = self.last_layer()
        ends = itertools.accumulate(part.size for part in old)
        new = tuple(weights[end - part.size : end].reshape(part.shape) for part, end in zip(old, ends, strict=True))
        return eqx.tree_at(lambda network: network.last_layer(), self, new)

    def features(self, batch: Batch, picked: Picked) -> State:
        """Return the derivatives of v by the weights of the last layer, on (picked, axis, weight)."""

        def field(weights: Array) -> State:
            return self.with_last_layer(weights)(batch).at(picked)

        return jax.jacfwd(field)(ravel_pytree(self.last_layer())[0])

    def assemble(self, parts: dict[str, Array], batch: Batch) -> State:
        """Return v from its `parts`, each made tangent to its variable's space."""
        state = batch.predicted(batch.state)
        variables = {variable.name: variable for variable in batch.learned_variables(self.system)}
        return State(
            **{name: variables[name].tangent(state[name], parts[name][:, : batch.n_out]) for name in self.names}
        )
