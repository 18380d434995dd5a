"""What every reader yields."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError

MOST_PARTICLES = 10_000_000
ABSENT = -1  # the track of an empty slot
PER_PARTICLE = ("x", "orientation", "ids", "velocity", "force", "torque", "tracks", "types", "radii")


class NoOrientation(EprflowError):
    """The file holds none that can be used, though its positions may still serve."""


class Frame(NamedTuple):
    where: str  # the file and the frame, for messages
    step: float
    x: np.ndarray  # (particle, 2 or 3), measured from the origin
    orientation: np.ndarray  # (particle, n): an angle, a 2- or 3-vector, or a quaternion; n is 0 if there is none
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
    force: Any = None  # (particle, 2), if it was asked for
    torque: Any = None  # (particle,), likewise
    stepped: bool = False  # `step` counts an integrator's steps
    gaps: bool = False  # a particle at NaN is absent
    tracks: Any = None  # (particle,), in place of `ids` where the rows are slots that change hands
    tabled: bool = False  # it comes from a table, whose rows `step` and the ids lead back to
    names: Any = None  # on a file's first frame, the own ids that `ids` or `tracks` count through, if they are text

    def rows(self, chosen: np.ndarray) -> "Frame":
        """Those with these numbers. Each column lies together in memory, which makes NumPy several times faster."""
        return self._replace(**{name: getattr(self, name).T.take(chosen, -1).T for name in self.per_particle})

    @property
    def per_particle(self) -> list[str]:
        return [name for name in PER_PARTICLE if getattr(self, name) is not None]

    def with_slots(self, count: int) -> "Frame":
        """Filled up with empty ones."""

        def filled(values: np.ndarray, blank: float) -> np.ndarray:
            return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), blank)])

        parts = {name: filled(getattr(self, name), np.nan) for name in self.per_particle if name != "types"}
        tracks = self.ids if self.tracks is None else self.tracks
        tracks = filled(np.where(np.isnan(self.x[:, 0]), ABSENT, tracks), ABSENT)
        return self._replace(**parts)._replace(ids=np.arange(count), tracks=tracks, gaps=True)  # type: ignore[arg-type]


def require_size(count: int, where: str, least: int = 1) -> None:
    if not least <= count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def note(message: str) -> None:
    """Tell the user of something that was dropped or inferred."""
    warnings.warn(message, stacklevel=2)
