import math

from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array


class Spring(PairForce):
    """The attraction −k r between all pairs, at any distance. It makes small systems linear."""

    repels = False
    cutoff = math.inf

    def magnitude(self, r: Array) -> Array:
        return -self.k * r


ENTRY = Spring
