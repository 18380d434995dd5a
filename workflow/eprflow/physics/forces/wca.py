from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array


class WeeksChandlerAndersen(PairForce):
    """The repulsive part of the Lennard-Jones force, with well depth k and σ = 2a."""

    bounded = False

    @property
    def cutoff(self) -> float:
        return 2 ** (1 / 6) * 2 * self.radius

    def magnitude(self, r: Array) -> Array:
        sixth = (2 * self.radius / r) ** 6
        return 24 * self.k * sixth * (2 * sixth - 1) / r


ENTRY = WeeksChandlerAndersen
