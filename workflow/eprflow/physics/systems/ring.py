import dataclasses
import math

import numpy as np

from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array, State, minimum_image, namespace
from eprflow.physics.systems.base import System


@dataclasses.dataclass(frozen=True)
class Ring(System):
    """Two swimmers on a ring, as their displacement: b = (2μf + v0 g, −γ g) and D = (2ε, 2γ)."""

    dimension: int = 1

    @property
    def diffusion(self) -> State:
        return State(2 * self.eps, 2 * self.gamma)

    def _contact(self, x: Array) -> tuple[PairForce, Array, Array]:
        force, xp = self.pair_force, namespace(x)
        assert force is not None
        apart = minimum_image(x, self.box)
        return force, xp.clip(xp.abs(apart), 1e-3, force.cutoff), xp.sign(apart) * (xp.abs(apart) < force.cutoff)

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        force, r, side = self._contact(state.x)
        return 2 * self.mobility * side * force.magnitude(r) + self.v0 * state.g

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        force, r, side = self._contact(state.x[..., 0].astype(np.float64))
        return State(2 * self.mobility * np.abs(side) * force.slope(r), np.full_like(r, -self.gamma))

    def initial_state(self, rng: np.random.Generator) -> State:
        assert self.box is not None
        x = rng.uniform(2 * self.radius, self.box[0] - 2 * self.radius, (1, 1))
        return State(x, math.sqrt(2) * rng.standard_normal((1, 1)))


ENTRY = Ring
