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
    bounded: tuple[str, ...] = ()  # the axes that the file says are not periodic
    velocity: Any = None  # (particle, 2), if it was asked for
    types: Any = None  # (particle,), as text, where the file has them; a reader may leave them to a run's first frame
    radii: Any = None  # likewise

    def rows(self, chosen: np.ndarray) -> "Frame":
        return self._replace(**{name: getattr(self, name)[chosen] for name in self.per_particle})

    @property
    def per_particle(self) -> list[str]:
        return [
            name
            for name in ("x", "orientation", "ids", "velocity", "types", "radii")
            if getattr(self, name) is not None
        ]


def require_size(count: int, where: str, least: int = 1) -> None:
    if not least <= count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def note(message: str) -> None:
    """Tell the user of something that was dropped or inferred."""
    warnings.warn(message, stacklevel=2)
