"""Active Brownian particles (ABPs), whose orientation is a unit vector that diffuses."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from eprflow.physics.interactions import Alignment
from eprflow.physics.state import Array, State, about_z, cross, namespace, rotated, spun
from eprflow.physics.swimmer_parameters import DiscParameters
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.variables import Direction, Variable
from eprflow.schema import NonNegative, Positive, Real, Section

MEMORYLESS = 2.0  # the D_r Δt from which on one step leaves no memory of the orientation


class AlignmentParameters(Section):
    kind: Literal["polar", "nematic"] = "polar"
    rate: Real
    range: Positive = 3.0
    potential: bool = False


def geodesic_variance(spread: Array) -> Array:
    """Return the variance of each component of a Gaussian step along the sphere that diffuses by D_r Δt = `spread`.

    The plane's variance of 2 D_r Δt would be right at first order only. With this one, the mean cosine of the
    step's angle is exp(−2 D_r Δt) through third order, and is within 0.03 of that for a step of any length.
    """
    spread = np.minimum(spread, MEMORYLESS)
    return 2 * spread / (1 + spread / 3 + 7 * spread**2 / 45)


class BrownianParameters(DiscParameters):
    barrier: NonNegative = 0.0
    alignment: AlignmentParameters | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.barrier and (self.trap_stiffness or self.walls or self.obstacles):
            raise ValueError("`barrier` belongs in a periodic box")
        if self.alignment and self.alignment.potential and not self.eps:
            raise ValueError("`alignment.potential` needs a temperature: set `eps`")
        return self

    def conflicts(self, imported: bool) -> Iterator[str]:
        yield from super().conflicts(imported)
        if self.alignment and self.side and not imported and self.side < 2 * self.alignment.range * self.radius:
            yield f"system.alignment.range: should be at most half the box's side, {self.side / self.radius:.3g} radii"

    def attributes(self, imported: bool = False) -> dict[str, Any]:
        values = super().attributes(imported) | ({"barrier": self.barrier} if self.barrier else {})
        if self.alignment:
            values["alignment"] = self.alignment.model_dump() | {"range": self.alignment.range * self.radius}
        return values


@dataclasses.dataclass(frozen=True)
class ActiveBrownian(Swimmers):
    """The unit vector g turns at the angular velocity ω ẑ + torque, and diffuses with D_r = `gamma`.

    Without torques or chirality, E[g(t)·g(0)] = exp(−(d − 1) D_r t) in d dimensions.
    A species' response to the aligning torque is in proportion to its D_r, as it is at one temperature.
    `barrier` adds the potential U = barrier · cos(2πx/L) along the first axis of a box.
    """

    barrier: float = 0.0
    alignment: Alignment | None = None

    parameters = BrownianParameters
    free_divergence_g = 0.0

    @property
    def orientation(self) -> Variable:
        partly_still = bool(self.species) and 0 in self.by_species("gamma")
        return Direction("g", self.by_particle("gamma"), partly_still=partly_still)

    @property
    def turns_freely(self) -> bool:
        return self.alignment is None

    @property
    def reach(self) -> float:
        return max(super().reach, self.alignment.range if self.alignment else 0.0)

    @property
    def feature_reach(self) -> float:
        return max(super().feature_reach, self.alignment.range if self.alignment else 0.0)

    def external_force(self, x: Array) -> Array:
        if not self.barrier or self.box is None:
            return super().external_force(x)
        q, xp = 2 * math.pi / self.box[0], namespace(x)
        others = [xp.zeros_like(x[..., 0])] * (self.dimension - 1)
        return xp.stack([self.barrier * q * xp.sin(q * x[..., 0]), *others], axis=-1)

    def external_divergence(self, x: Array) -> Array:
        if not self.barrier or self.box is None:
            return super().external_divergence(x)
        q = 2 * math.pi / self.box[0]
        return self.barrier * q**2 * np.cos(q * x[..., 0])

    def total_force(self, state: State, contacts: Array | None, coupling: np.ndarray | None) -> Array:
        force = super().total_force(state, contacts, coupling)
        if self.alignment is None or not self.alignment.potential:
            return force
        _, aligning = self.alignment.torque_and_force(state, self.periods, contacts)
        return force + self.temperatures[0] / self.gamma * aligning

    def turning(self, state: State, contacts: Array | None = None) -> Array:
        """Return each particle's angular velocity, which has one component in the plane and three in space."""
        rate = about_z(self.by_particle("chirality") + 0 * state.g[..., :1], self.dimension)
        if self.alignment is None:
            return rate
        torque, _ = self.alignment.torque_and_force(state, self.periods, contacts)
        return rate + self.by_particle("gamma") / self.gamma * torque

    def drift_g(self, state: State, contacts: Array | None = None) -> Array:
        return spun(self.turning(state, contacts), state.g)

    def driving_g(self, state: State, contacts: Array | None) -> Array:
        from_potential = self.alignment is None or self.alignment.potential
        return super().driving_g(state, contacts) if from_potential else self.drift_g(state, contacts)

    def advance_g(self, state: State, dt: float, normal: Array) -> Array:
        """Without alignment, the step is exact in the plane. `geodesic_variance` gives its accuracy in space."""
        xp, gamma = namespace(state.g), self.by_particle("gamma")
        if self.dimension > 2:
            g = rotated(self.turning(state) * dt, state.g) if self.chiral or self.alignment else state.g
            deviation = np.sqrt(geodesic_variance(gamma * dt), dtype=np.float32)
            return self.orientation.onto(rotated(deviation * cross(g, normal), g))
        spread = np.sqrt(2 * gamma * dt)[..., 0] if self.species else math.sqrt(2 * gamma * dt)
        angle = xp.atan2(state.g[..., 1], state.g[..., 0]) + spread * normal[..., 0]
        if self.chiral or self.alignment:
            angle += self.turning(state)[..., 0] * dt
        return xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)


ENTRY = ActiveBrownian
