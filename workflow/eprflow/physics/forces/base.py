"""What a central pair force provides."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np

from eprflow.physics.state import Array


@dataclasses.dataclass(frozen=True)
class PairForce(abc.ABC):
    """A force along the separation, positive where it repels, and taken as zero from `cutoff` on."""

    k: float
    radius: Any = 1.0  # for unequal discs, an array of each pair's mean radius
    bounded: ClassVar[bool] = True  # may particles start on top of each other?
    repels: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def cutoff(self) -> float: ...

    @abc.abstractmethod
    def magnitude(self, r: Array) -> Array:
        """f(r) for 0 < r ≤ cutoff."""

    @property
    def stiffness_at_contact(self) -> float:
        return abs(float(self.slope(np.float64(1.999 * self.radius))))

    @property
    def stiffness(self) -> float:
        """The largest that a simulation meets: that at a deep overlap, if the force allows one."""
        return abs(float(self.slope(np.float64(self.radius)))) if self.bounded else self.stiffness_at_contact

    def slope(self, r: Array) -> Array:
        """f′(r), by a central difference: pass double precision."""
        h = 1e-6 * self.radius
        return (self.magnitude(r + h) - self.magnitude(r - h)) / (2 * h)
