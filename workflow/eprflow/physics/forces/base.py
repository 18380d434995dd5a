"""What a central pair force provides."""

import abc
import dataclasses
from typing import ClassVar

from eprflow.physics.state import Array


@dataclasses.dataclass(frozen=True)
class PairForce(abc.ABC):
    """A force along the separation, positive where it repels, and taken as zero from `cutoff` on."""

    k: float
    radius: float = 1.0
    bounded: ClassVar[bool] = True  # may particles start on top of each other?

    @property
    @abc.abstractmethod
    def cutoff(self) -> float: ...

    @abc.abstractmethod
    def magnitude(self, r: Array) -> Array:
        """f(r) for 0 < r ≤ cutoff."""

    def slope(self, r: Array) -> Array:
        """f′(r), by a central difference: pass double precision."""
        h = 1e-6 * self.radius
        return (self.magnitude(r + h) - self.magnitude(r - h)) / (2 * h)
