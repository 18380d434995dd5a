import dataclasses
import math

import numpy as np

from eprflow.physics.blocks import Block
from eprflow.physics.discs import Discs
from eprflow.physics.state import Array, State, turned


@dataclasses.dataclass(frozen=True)
class ActiveOrnsteinUhlenbeck(Discs):
    """Discs whose propulsion fluctuates in size too: ġ = −γ g + ω ẑ × g + √(2γ) η."""

    @property
    def orientation(self) -> Block:
        return Block("g", self.by_particle("gamma"))

    @property
    def free_divergence_g(self) -> float:
        return -self.dimension * self.gamma

    def drift_g(self, state: State, contacts: Array | None = None) -> Array:
        decay = -self.by_particle("gamma") * state.g
        return decay + self.driving_g(state, contacts) if self.chiral else decay

    def advance_g(self, state: State, dt: float, normal: Array) -> Array:
        """The exact update."""
        g, gamma = state.g, self.by_particle("gamma")
        if self.chiral:
            angle = self.by_particle("chirality") * dt
            g = np.cos(angle) * g + np.sin(angle) * turned(g)
        expm1, sqrt = (np.expm1, np.sqrt) if self.species else (math.expm1, math.sqrt)
        return g + expm1(-gamma * dt) * g + sqrt(-expm1(-2 * gamma * dt)) * normal


ENTRY = ActiveOrnsteinUhlenbeck
