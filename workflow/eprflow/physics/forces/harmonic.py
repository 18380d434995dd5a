from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array


class Harmonic(PairForce):
    """The spring k (2a − r) with a hard cutoff at contact, where its slope jumps."""

    @property
    def cutoff(self) -> float:
        return 2 * self.radius

    def magnitude(self, r: Array) -> Array:
        return self.k * (2 * self.radius - r)


ENTRY = Harmonic
