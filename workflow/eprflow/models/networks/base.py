"""What a network provides."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from eprflow.models import soft_modes
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours, Scalars, coloured_diagonal
from eprflow.models.soft_modes import Slopes, Waves
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


class Network(eqx.Module):
    """A map from snapshots to the `blocks` of the current velocity v = b − D s.

    Subclasses are built as `Network(settings, system, blocks, key)`. The defaults below suit a network in which
    every particle may depend on every other.
    """

    system: System = eqx.field(static=True)
    blocks: tuple[str, ...] = eqx.field(static=True)

    any_size: ClassVar[bool] = False  # may it be applied at another N or packing fraction?

    @abc.abstractmethod
    def __call__(self, batch: Batch) -> State: ...

    def neighbours(self, x: np.ndarray, system: System) -> np.ndarray | None:
        """The neighbour tables of snapshots of `system`, for a network that reads one."""
        return None

    @property
    def wave_degree(self) -> int:
        """The degree of the filters whose waves it reads, or 0 if it reads none."""
        return 0

    def waves(self, system: System, state: State, resolution: Any, slopes: Slopes) -> Waves | None:
        return soft_modes.waves(system, state, resolution, self.wave_degree, slopes) if self.wave_degree else None

    @property
    def halo(self) -> int | None:
        """The neighbour steps around a patch that its predictions depend on, or None if there is no limit."""
        return None

    def context(self, patch: int) -> int:
        """How many particles, nearest first, to show the network when training on the first `patch`."""
        raise NotImplementedError(f"{type(self).__name__} has a halo, so it must define context")

    def colour_steps(self, block: str) -> int | None:
        """Particles within this many neighbour steps need different colours; None if colours are not used."""
        return None

    def divergence(self, batch: Batch, block: str, colours: Colours | None) -> Scalars:
        """The exact ∇_i·v_i in `block`."""
        return coloured_diagonal(self, self.system.variable(block), batch, colours)

    def calibrated(self, typical: State) -> "Network":
        """This network with any fixed scales set from typical data."""
        return self

    def assemble(self, parts: dict[str, Array], batch: Batch) -> State:
        """The velocity with this network's blocks taken from `parts`, each tangent to its space."""
        state, own = batch.predicted(batch.state), [b for b in batch.blocks(self.system) if b.name in self.blocks]
        return State(**{b.name: b.tangent(state[b.name], parts[b.name][:, : batch.n_out]) for b in own})
