"""The interface of a central pair force."""

import abc
import dataclasses
from typing import ClassVar

import numpy as np

from eprflow.physics.state import Array

JUST_TOUCHING = 1.999  # in radii: a distance just short of contact, where a force may be cut off


@dataclasses.dataclass(frozen=True)
class PairForce(abc.ABC):
    """A force along the separation. It is positive where it repels, and is taken as zero from `cutoff` on."""

    k: float
    radius: Array = 1.0  # for unequal particles, an array of each pair's mean radius
    bounded: ClassVar[bool] = True  # the force is finite at r = 0, so particles may start on top of each other
    repels: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def cutoff(self) -> float: ...

    @abc.abstractmethod
    def magnitude(self, r: Array) -> Array:
        """Return f(r) for 0 < r ≤ cutoff."""

    @property
    def stiffness_at_contact(self) -> float:
        return abs(float(self.slope(np.float64(JUST_TOUCHING * self.radius))))

    @property
    def stiffness(self) -> float:
        """The largest stiffness that a simulation meets, which is at a deep overlap if the force allows one."""
        return abs(float(self.slope(np.float64(self.radius)))) if self.bounded else self.stiffness_at_contact

    def slope(self, r: Array) -> Array:
        """Return f′(r) by a central difference, for which `r` must have double precision."""
        h = 1e-6 * self.radius
        return (self.magnitude(r + h) - self.magnitude(r - h)) / (2 * h)
