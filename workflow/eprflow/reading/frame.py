"""What every reader yields: consecutive frames, in stacks.

Python spends about as long on a frame of one particle as on a frame of thousands. So a long recording of few
particles is only read quickly if many frames travel together.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError

MOST_PARTICLES = 10_000_000
STACK_SIZE = 2**16  # the particles times the frames of a full stack
ABSENT = -1  # the track of an empty slot
MEASURED = ("x", "orientation", "velocity", "force", "torque")
PER_FRAME = ("label", "step", "time", "box")  # the fields whose first axis is the frame
PER_PARTICLE = ("ids", "types", "radii")  # those whose first axis is the particle
PER_FRAME_AND_PARTICLE = (*MEASURED, "tracks")


class NoOrientation(EprflowError):
    """The file holds none that can be used, though its positions may still serve."""


class Stack(NamedTuple):
    """One or more frames of a file. They have the same particles in the same order, and record the same things."""

    source: str  # what messages call the file; without `label`, this names the frame too
    step: np.ndarray  # (frame,)
    x: np.ndarray  # (frame, particle, 2 or 3), measured from the origin
    orientation: np.ndarray  # (frame, particle, n): an angle, a 2- or 3-vector, or a quaternion; n is 0 for none
    box: np.ndarray | None  # (frame, 2)
    origin: np.ndarray
    label: Any = None  # (frame,): the number by which messages name each frame, or its whole `where`
    ids: Any = None  # (particle,), where the file has them
    direction_only: bool = True  # a vector's length carries no meaning
    time: np.ndarray | None = None  # (frame,), where the file states it beside the step
    replica: int | None = None  # where one file holds several
    bounded: tuple[str, ...] = ()  # the axes that the file says are not periodic
    velocity: Any = None  # (frame, particle, 2), if it was asked for
    types: Any = None  # (particle,), as text, of the first frame; a reader may leave them to a run's first stack
    radii: Any = None  # likewise
    force: Any = None  # (frame, particle, 2), if it was asked for
    torque: Any = None  # (frame, particle), likewise
    stepped: bool = False  # `step` counts an integrator's steps
    gaps: bool = False  # a particle at NaN is absent
    tracks: Any = None  # (frame, particle), in place of `ids` where the particles are slots that change hands
    tabled: bool = False  # it comes from a table, whose rows `step` and the ids lead back to
    names: Any = None  # on a file's first stack, the file's ids that `ids` or `tracks` count through, if they are text

    @property
    def n_frames(self) -> int:
        return self.x.shape[0]

    @property
    def n_particles(self) -> int:
        return self.x.shape[1]

    @property
    def orientation_width(self) -> int:
        return self.orientation.shape[2]

    @property
    def absent(self) -> np.ndarray:
        """Whether each particle is out of sight, on (frame, particle)."""
        absent = np.zeros(self.x.shape[:2], bool)
        if self.gaps:
            for component in (*self.x.T[:2], *self.orientation.T):
                absent |= np.isnan(component.T)
        return absent

    @property
    def where(self) -> str:
        """The file and the stack's first frame, for messages."""
        if self.label is None:
            return self.source
        if isinstance(self.label[0], str):
            return self.label[0]
        label = float(self.label[0])
        return f"{self.source}, frame {label:.0f}" if label.is_integer() else f"{self.source}, frame {label:g}"

    def arrays(self, *fields: str) -> dict[str, np.ndarray]:
        """Return those of these fields that the stack has, by name."""
        return {name: values for name in fields if (values := getattr(self, name)) is not None}

    def take_frames(self, chosen: range) -> "Stack":
        """Return these frames. A part is a copy, so that it does not keep the whole stack in memory."""
        if len(chosen) == self.n_frames:
            return self
        frames = slice(chosen.start, chosen.stop, chosen.step)
        per_frame = self.arrays(*PER_FRAME, *PER_FRAME_AND_PARTICLE)
        parts: dict[str, Any] = {name: values[frames].copy() for name, values in per_frame.items()}
        if chosen.start > 0:
            parts |= {"types": None, "radii": None, "names": None}
        return self._replace(**parts)

    def take_particles(self, chosen: np.ndarray) -> "Stack":
        """Return these particles. Each component lies together in memory, which makes NumPy several times faster."""
        parts: dict[str, Any] = {name: values[chosen] for name, values in self.arrays(*PER_PARTICLE).items()}
        parts |= {name: values.T.take(chosen, -2).T for name, values in self.arrays(*PER_FRAME_AND_PARTICLE).items()}
        return self._replace(**parts)

    def with_slots(self, count: int) -> "Stack":
        """Return the stack with `count` slots in place of its particles. Those that are added stay empty."""
        added = count - self.n_particles

        def filled(values: np.ndarray, blank: float) -> np.ndarray:
            return np.concatenate([values, np.full((self.n_frames, added, *values.shape[2:]), blank)], axis=1)

        parts: dict[str, Any] = {name: filled(values, np.nan) for name, values in self.arrays(*MEASURED).items()}
        if self.radii is not None:
            parts["radii"] = np.append(self.radii, np.full(added, np.nan))
        tracks = np.where(np.isnan(self.x[..., 0]), ABSENT, self.ids if self.tracks is None else self.tracks)
        return self._replace(**parts, ids=np.arange(count), tracks=filled(tracks, ABSENT), gaps=True)


def single_frame(where: str, **fields: Any) -> Stack:
    """Return a stack of one frame, from fields that lack the frame's axis. `where` names the file and the frame."""
    for name in (*PER_FRAME, *PER_FRAME_AND_PARTICLE):
        if fields.get(name) is not None:
            fields[name] = np.asarray(fields[name])[None]
    return Stack(where, **fields)


def frames_in_a_stack(n_particles: int) -> int:
    return max(STACK_SIZE // max(n_particles, 1), 1)


def in_stacks(n_frames: int, n_particles: int) -> Iterator[slice]:
    """Cut so many frames into the parts that each fill a stack."""
    length = frames_in_a_stack(n_particles)
    return (slice(first, min(first + length, n_frames)) for first in range(0, n_frames, length))


def require_size(count: int, where: str, least: int = 1) -> None:
    if not least <= count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def note(message: str) -> None:
    """Tell the user of something that was dropped or inferred."""
    warnings.warn(message, stacklevel=2)
