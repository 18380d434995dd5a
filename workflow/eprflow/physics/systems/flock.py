"""Particles that match their velocities on contact."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from eprflow.physics import placing
from eprflow.physics.geometry import modulo, of_neighbours, separations
from eprflow.physics.state import Array, State, dot, namespace, weighted_sum
from eprflow.physics.swimmer_parameters import BoxParameters
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.schema import NonNegative, Positive

# Distances beyond contact, in widths of the sigmoid step.
TAIL = 9  # the step is cut here, where it has fallen to 10⁻⁴
FEATURE_TAIL = 4  # a network's input features may jump in x, since no derivative in x is taken
GROUP = {2: 6, 3: 12}  # by dimension, the number of particles that are typically all in contact


class FlockParameters(BoxParameters):
    coupling: NonNegative = 1.0
    sharpness: Positive = 6.0

    @model_validator(mode="after")
    def _periodic(self) -> Self:
        if stated := {"eps", "force", "k", "mobility", "trap_stiffness", "walls", "obstacles"} & self.model_fields_set:
            raise ValueError(f"a flock has no forces, walls or noise in x, so it takes no `{sorted(stated)[0]}`")
        return self

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        if self.side and self.side < 2 * (reach := self.radius * (2 + TAIL / self.sharpness)):
            yield f"system: the box's side, {self.side:.3g}, should be at least twice the coupling's range, {reach:.3g}"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        specific = {"coupling": self.coupling, "sharpness": self.sharpness, "force": "harmonic", "k": 0.0}
        return super().attributes(imported) | specific


@dataclasses.dataclass(frozen=True)
class Flock(System):
    """ẋ_i = v0 g_i and ġ_i = −γ g_i + Σ_j K(r_ij) (g_j − g_i) + √(2γ) η, with K a smooth step at contact.

    The model is that of Boffi and Vanden-Eijnden, arXiv:2411.14317. Here g is a velocity, so time reversal flips it.
    """

    coupling: float = 1.0  # K within contact
    sharpness: float = 6.0  # the inverse width of the step, per radius

    parameters = FlockParameters
    has_particles = True

    @property
    def variables(self) -> tuple[Variable, ...]:
        position = Variable("x", 0.0, learned=False, reversible=True, periods=self.periods)
        return position, Variable("g", self.gamma, odd=True)

    @property
    def reach(self) -> float:
        return self.radius * (2 + TAIL / self.sharpness)

    def _pairs(self, state: State, contacts: Array | None) -> tuple[Array, Array, Array]:
        """Return the step K/coupling, the unit vector along x_i − x_j, and g_i − g_j, for each pair."""
        apart, real = separations(state.x, self.periods, contacts)
        xp = namespace(apart)
        r = xp.sqrt(xp.where(real, dot(apart, apart), self.reach**2) + 1e-12)
        step = 1 / (1 + xp.exp(self.sharpness * (xp.minimum(r, self.reach) / self.radius - 2)))
        relative = state.g[..., None, :] - of_neighbours(state.g, contacts)
        return xp.where(r < self.reach, step, 0), apart / r[..., None], relative

    def drift_g(self, state: State, contacts: Array | None = None) -> Array:
        step, _, relative = self._pairs(state, contacts)
        return -self.gamma * state.g - self.coupling * weighted_sum(step, relative)

    def reversible_drift(self, state: State, contacts: Array | None = None) -> State:
        return State(self.v0 * state.g)

    def step(self, state: State, dt: float, blended: State, fresh: State) -> State:
        """Half a flight on each side of Heun's step for g makes a step of second order."""
        middle = State(state.x + self.v0 * state.g * dt / 2, state.g)
        kicked, first = state.g + (2 * self.gamma * dt) ** 0.5 * fresh.g, self.drift_g(middle)
        g = kicked + (first + self.drift_g(middle.replace(g=kicked + first * dt))) * dt / 2
        return State(modulo(middle.x + self.v0 * g * dt / 2, self.periods), g)

    @property
    def longest_step(self) -> float:
        return 2 / (self.gamma + GROUP[self.dimension] * self.coupling)

    def initial_state(self, rng: np.random.Generator) -> State:
        x = placing.spread_out(self, rng)
        return State(x, rng.standard_normal(x.shape))

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """Return g·Ȧ g/2γ, where b = −A g. As g·A g is stationary, its mean is E[|b|²/γ + ∇·b], with far less noise."""
        step, unit, relative = self._pairs(state, contacts)
        slope = -self.coupling * self.sharpness / self.radius * step * (1 - step)
        growth = slope * self.v0 * dot(unit, relative)
        return (growth * dot(relative, relative)).sum(-1) / (4 * self.gamma)

    @property
    def feature_reach(self) -> float:
        return self.radius * (2 + FEATURE_TAIL / self.sharpness)

    @property
    def typical_rate(self) -> float:
        return self.gamma + self.coupling


ENTRY = Flock
