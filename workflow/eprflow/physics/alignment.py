"""Neighbours that turn each other: θ̇_i = J Σ_j w(r) sin n(θ_j − θ_i), with w = (1 − r²/R²)² within the range R."""

import dataclasses
from typing import NamedTuple

from eprflow.physics.geometry import of_neighbours, separations
from eprflow.physics.state import Array, State, dot, namespace, turned, weighted_sum


class Aligning(NamedTuple):
    """Minus the gradient of U = −J Σ_pairs w(r) cos n(θ_i − θ_j) / n."""

    torque: Array  # (..., particle, 1)
    force: Array  # (..., particle, axis)


@dataclasses.dataclass(frozen=True)
class Alignment:
    """With `potential`, U also pushes the particles, so that without swimming they are at equilibrium."""

    kind: str  # polar (n = 1) or nematic (n = 2)
    rate: float  # J
    range: float  # R, in the units of the positions
    potential: bool = False

    def on(self, state: State, periods: Array | None, contacts: Array | None) -> Aligning:
        apart, real = separations(state.x, periods, contacts)
        squared, xp = dot(apart, apart), namespace(state.x, state.g)
        inside = xp.where(real, xp.maximum(1 - squared / self.range**2, 0), 0)
        others = of_neighbours(state.g, contacts)
        cosine, sine = (dot(own[..., None, :], others) for own in (state.g, turned(state.g)))
        if self.kind == "nematic":
            cosine, sine = (cosine**2 - sine**2) / 2, 2 * sine * cosine
        torque = self.rate * (inside**2 * sine).sum(-1, keepdims=True)
        return Aligning(torque, -4 * self.rate / self.range**2 * weighted_sum(inside * cosine, apart))
