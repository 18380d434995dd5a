"""The paper's smallest example: two swimmers on a ring."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from eprflow.physics.forces.base import PairForce
from eprflow.physics.geometry import minimum_image, modulo
from eprflow.physics.interactions import CLOSEST, force_law
from eprflow.physics.parameters import SwimmerParameters, means_three
from eprflow.physics.state import Array, State, namespace
from eprflow.physics.systems.base import POSITION_PROBE, System
from eprflow.physics.variables import Variable


class RingParameters(SwimmerParameters):
    @model_validator(mode="before")
    @classmethod
    def _one_dimensional(cls, values: Any) -> Any:
        if isinstance(values, dict) and means_three(values.get("dimension")):
            raise ValueError("the ring has one dimension, so leave out `dimension`")
        return values

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.length is None or self.eps == 0 or self.n_particles != 1 or self.phi:
            raise ValueError("the ring needs `length` and eps > 0, and takes neither `n_particles` nor `phi`")
        return self

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        return super().attributes(imported) | {"dimension": 1, "box": [self.length]}


@dataclasses.dataclass(frozen=True)
class Ring(System):
    """x and g are the differences between the two swimmers, so b = (2μf + v0 g, −γ g) and D = (2ε, 2γ)."""

    dimension: int = 1

    parameters = RingParameters
    family = "ring"

    @property
    def variables(self) -> tuple[Variable, ...]:
        position = Variable("x", 2 * self.eps, not self.orientation_only, probe_length=POSITION_PROBE, periods=self.box)
        return position, Variable("g", 2 * self.gamma)

    def _contact(self, x: Array) -> tuple[PairForce, Array, Array]:
        """Return the force law, the distance, and the sign of the force, which is 0 beyond the cutoff."""
        force, xp = force_law(self), namespace(x)
        apart = minimum_image(x, self.box)
        side = xp.where(xp.abs(apart) < force.cutoff, xp.sign(apart), 0)
        return force, xp.clip(xp.abs(apart), CLOSEST, force.cutoff), side

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        force, r, side = self._contact(state.x)
        return 2 * self.mobility * side * force.magnitude(r) + self.v0 * state.g

    def drift_g(self, state: State, contacts: Array | None = None) -> Array:
        return -self.gamma * state.g

    def step(self, state: State, dt: float, blended: State, fresh: State) -> State:
        """Step g exactly, as an Ornstein-Uhlenbeck process."""
        position, orientation = self.variables
        x = state.x + self.drift_x(state) * dt + namespace(state.x).sqrt(2 * position.diffusion * dt) * blended.x
        spread = math.sqrt(-math.expm1(-2 * self.gamma * dt) * orientation.diffusion / self.gamma)
        return State(modulo(x, self.box), state.g + math.expm1(-self.gamma * dt) * state.g + spread * fresh.g)

    @property
    def longest_step(self) -> float:
        rate = 2 * self.mobility * self.pair_force.stiffness if self.pair_force else 0.0
        return 2 / rate if rate else math.inf

    def initial_state(self, rng: np.random.Generator) -> State:
        assert self.box is not None
        x = rng.uniform(2 * self.radius, self.box[0] - 2 * self.radius, (1, 1))
        return State(x, math.sqrt(2) * rng.standard_normal((1, 1)))

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        force, r, side = self._contact(state.x[..., 0].astype(np.float64))
        return State(2 * self.mobility * np.abs(side) * force.slope(r), np.full_like(r, -self.gamma))

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """Return the active work over the diffusion coefficient of x."""
        return self.v0 * (state.g * self.drift_x(state)).sum(-1) / self.variable("x").diffusion

    def loss_scale(self, variable: Variable) -> float:
        return variable.diffusion


ENTRY = Ring
