"""What every reader yields."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError

MOST_PARTICLES = 10_000_000


class Frame(NamedTuple):
    where: str  # the file and the frame, for messages
    step: float
    x: np.ndarray  # (particle, 2 or 3), measured from the origin
    orientation: np.ndarray  # (particle, n): an angle, a 2- or 3-vector, or a quaternion
    box: np.ndarray | None
    origin: np.ndarray
    ids: Any = None  # (particle,), where the file has them
    direction_only: bool = True  # a vector's length carries no meaning
    time: float | None = None  # where the file states it beside the step
    replica: int | None = None  # where one file holds several
    types: frozenset[str] = frozenset()  # those that occur; a reader may leave them to a run's first frame
    radii: tuple[float, ...] = ()  # the smallest and the largest, likewise

    def rows(self, chosen: np.ndarray) -> "Frame":
        return self._replace(x=self.x[chosen], orientation=self.orientation[chosen], ids=self.ids[chosen])


def require_size(count: int, where: str, least: int = 1) -> None:
    if not least <= count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def extremes(radii: np.ndarray) -> tuple[float, ...]:
    return (float(radii.min()), float(radii.max())) if radii.size else ()


def note(message: str) -> None:
    """Tell the user of something that was dropped or inferred."""
    warnings.warn(message, stacklevel=2)
