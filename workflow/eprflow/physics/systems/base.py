"""What the rest of the library needs to know of a system."""

import abc
import dataclasses
import math
from typing import ClassVar

import numpy as np

from eprflow import registry
from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array, State


@dataclasses.dataclass(frozen=True)
class System(abc.ABC):
    """The diffusion dr = b(r) dt + √(2D) dW in r = (x, g), with constant diagonal D.

    The fields are a store's attributes. `contacts`, where it appears, is a neighbour table that holds every
    pair within the force's range; without it all pairs are summed.
    """

    n_particles: int = 1
    dimension: int = 2
    v0: float = 0.0
    gamma: float = 0.0
    eps: float = 0.0
    k: float = 0.0
    force: str = "soft"
    radius: float = 1.0
    mobility: float = 1.0
    trap_stiffness: float = 0.0
    box: tuple[float, ...] | None = None
    orientation_only: bool = False

    unit_orientation: ClassVar[bool] = False  # g lives on the unit circle
    isotropic: ClassVar[bool] = False  # rotating x and g together is a symmetry of the dynamics

    @property
    def pair_force(self) -> PairForce | None:
        """None where the force law is not known."""
        if self.force == "unknown":
            return None
        return registry.lookup("physics.forces", self.force)(self.k, self.radius)

    @property
    def knows_drift(self) -> bool:
        return self.force != "unknown"

    @property
    def blocks(self) -> tuple[str, ...]:
        """The parts of v that snapshots determine: those with noise and a known drift."""
        return ("g",) if self.orientation_only or self.eps == 0 or not self.knows_drift else ("x", "g")

    @property
    def diffusion(self) -> State:
        return State(self.eps, self.gamma)

    @abc.abstractmethod
    def drift_x(self, state: State, contacts: Array | None = None) -> Array: ...

    @abc.abstractmethod
    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        """∇_i·b_i on (..., particle), for NumPy arrays."""

    @abc.abstractmethod
    def initial_state(self, rng: np.random.Generator) -> State: ...

    def external_force(self, x: Array) -> Array:
        return -self.trap_stiffness * x

    def drift_g(self, g: Array) -> Array:
        return -self.gamma * g

    def advance_g(self, g: Array, dt: float, normal: Array) -> Array:
        """The exact Ornstein-Uhlenbeck update."""
        spread = math.sqrt(-math.expm1(-2 * self.gamma * dt) * self.diffusion.g / self.gamma)
        return g + math.expm1(-self.gamma * dt) * g + spread * normal

    def tangent(self, g: Array, vector: Array) -> Array:
        """The part of `vector` along which g can move."""
        return vector

    def global_epr(self, state: State, contacts: Array | None = None) -> Array:
        """A function on (..., particle) whose stationary mean is Ṡ/N: the active work over D_x."""
        return self.v0 * (state.g * self.drift_x(state, contacts)).sum(-1) / self.diffusion.x
