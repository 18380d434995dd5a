"""The `Stack` of consecutive frames that every reader yields, and the way in which readers warn.

Python spends about as long on a frame of one particle as on a frame of thousands. A long recording of few particles
is therefore read quickly only if many frames are handled together.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES

MOST_PARTICLES = 10_000_000
STACK_SIZE = 2**16  # the particles times the frames of a full stack
ABSENT = -1  # the track id of an empty slot

RECORDED = ("velocity", "force", "torque")  # these are read only if the settings ask for them
MEASURED = ("x", "orientation", *RECORDED)
PER_FRAME_AND_PARTICLE = (*MEASURED, "tracks")
PER_FRAME = ("label", "step", "time", "box", *PER_FRAME_AND_PARTICLE)
PROPERTIES = ("types", "radii", "bodies")  # these are taken from the first frame of a run
PER_PARTICLE = ("ids", *PROPERTIES)


class NoOrientation(EprflowError):
    """The file holds no usable orientations, though its positions may still serve."""


class Metadata(NamedTuple):
    """What a file says about itself beside its frames. Whatever it does not say stays empty."""

    program: str = ""  # that wrote the file, as its users call it: "LAMMPS", "HOOMD-blue" or "TrackMate"
    length_unit: str = ""  # as the file spells it
    time_unit: str = ""
    frame_interval: float | None = None  # the time per unit of `step`, from a comment, an attribute or a frame rate


class Stack(NamedTuple):
    """One or more frames that have the same particles in the same order, and that record the same quantities.

    A reader gives every component that the file has, and None for whatever the file lacks. Whether the data are 2D or
    3D is decided later, from all frames. The array fields that may be None are typed as `Any`.
    """

    source: str  # the file's name in messages; if there is no `label`, it names the frame too
    step: np.ndarray  # (frame,)
    x: np.ndarray  # (frame, particle, 2 or 3), measured from `origin`
    label: Any = None  # (frame,): each frame's number in messages, or its whole `where`
    time: Any = None  # (frame,), if the file states a time beside the step
    replica: int | None = None  # set if the frames are known to be independent of those with another number

    orientation: Any = None  # (frame, particle, n): an angle, a vector of 2 or 3 components, or a quaternion
    velocity: Any = None  # (frame, particle, 2 or 3)
    force: Any = None  # (frame, particle, 2 or 3)
    torque: Any = None  # (frame, particle, 1 or 3); a single component is the one along z

    box: Any = None  # (frame, 3, 3), with the edges as rows
    origin: np.ndarray = np.zeros(3)  # the corner from which the edges start
    bounded: tuple[str, ...] = ()  # the axes that the file marks as not periodic
    dimension: int | None = None  # set if the file declares it
    named_axes: tuple[int, ...] = ()  # the components of `x` that `data.positions` names, if it names columns

    ids: Any = None  # (particle,)
    tracks: Any = None  # (frame, particle): the id in each slot, if particles come and go
    names: list[str] | None = None  # on a file's first stack: the text that each id stands for
    types: Any = None  # (particle,), as text
    radii: Any = None  # (particle,)
    bodies: Any = None  # (particle,): the number of the molecule or rigid body, negative for a free particle
    bonds: Any = None  # (bond, end): pairs of `ids`

    metadata: Metadata = Metadata()
    has_centres: bool = False  # the `bodies` are rigid, and the first particle of each is its centre
    direction_only: bool = False  # the length of an orientation vector carries no meaning
    counts_timesteps: bool = False  # `step` counts the steps of an integrator
    gaps: bool = False  # a particle at NaN is absent, and no error
    from_table: bool = False  # `step` and the ids identify rows of a table

    @property
    def n_frames(self) -> int:
        return self.x.shape[0]

    @property
    def n_particles(self) -> int:
        return self.x.shape[1]

    @property
    def orientation_width(self) -> int:
        return 0 if self.orientation is None else self.orientation.shape[2]

    @property
    def absent(self) -> np.ndarray:
        """Whether each particle is out of sight, on (frame, particle)."""
        absent = np.zeros(self.x.shape[:2], bool)
        for values in self.arrays("x", "orientation").values() if self.gaps else ():
            for component in values.T:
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

    def arrays(self, *fields: str) -> dict[str, Any]:
        """Return those of the fields that are not None, by name."""
        return {name: values for name in fields if (values := getattr(self, name)) is not None}

    def without(self, fields: Iterable[str]) -> "Stack":
        emptied: dict[str, Any] = dict.fromkeys(fields)
        return self._replace(**emptied) if emptied else self

    def take_frames(self, rising: Sequence[int] | np.ndarray) -> "Stack":
        """Return the frames with these rising numbers."""
        if len(rising) == self.n_frames:
            return self
        chosen = np.asarray(rising)
        parts = {name: values[chosen] for name, values in self.arrays(*PER_FRAME).items()}
        if chosen[0] > 0:
            parts |= dict.fromkeys((*PROPERTIES, "names"))
        return self._replace(**parts)

    def take_particles(self, chosen: np.ndarray) -> "Stack":
        """Return these particles. Each component lies together in memory, which makes NumPy several times faster."""
        parts = {name: values[chosen] for name, values in self.arrays(*PER_PARTICLE).items()}
        parts |= {name: values.T.take(chosen, -2).T for name, values in self.arrays(*PER_FRAME_AND_PARTICLE).items()}
        return self._replace(**parts)

    def with_slots(self, count: int) -> "Stack":
        """Return the stack with `count` slots in place of its particles. The added slots stay empty."""
        added = count - self.n_particles

        def padded(values: np.ndarray, blank: float) -> np.ndarray:
            return np.concatenate([values, np.full((self.n_frames, added, *values.shape[2:]), blank)], axis=1)

        parts: dict[str, Any] = {name: padded(values, np.nan) for name, values in self.arrays(*MEASURED).items()}
        if self.radii is not None:
            parts["radii"] = np.append(self.radii, np.full(added, np.nan))
        tracks = np.where(np.isnan(self.x[..., 0]), ABSENT, self.ids if self.tracks is None else self.tracks)
        return self._replace(**parts, ids=np.arange(count), tracks=padded(tracks, ABSENT), gaps=True)

    def nearest_images(self, separations: np.ndarray) -> np.ndarray:
        """Return short separations without their jumps across the first frame's box, which may have any shape."""
        if self.box is None:
            return separations
        size = separations.shape[-1]
        periodic = np.array([axis not in self.bounded for axis in AXES])
        edges = np.where(periodic[:, None] & np.isfinite(self.box[0]), self.box[0], 0)[:size, :size]
        return separations - np.round(separations @ np.linalg.pinv(edges)) @ edges


def single_frame(where: str, **fields: Any) -> Stack:
    """Return a stack of one frame, from fields that lack the frame's axis. `where` names the file and the frame."""
    for name in PER_FRAME:
        if fields.get(name) is not None:
            fields[name] = np.asarray(fields[name])[None]
    return Stack(where, **fields)


def in_3d(vectors: Any) -> np.ndarray:
    """Return vectors with three components, of which those that were missing are zero."""
    vectors = np.asarray(vectors, float)
    missing = 3 - vectors.shape[-1]
    return np.concatenate([vectors, np.zeros((*vectors.shape[:-1], missing))], -1) if missing else vectors


def box_edges(sides: Any, tilt: Any = ()) -> np.ndarray:
    """Return the edges on (..., 3, 3), from the sides on (..., axis) and the tilt lengths xy, xz and yz."""
    sides = in_3d(sides)
    edges = np.zeros((*sides.shape, 3))
    edges[..., [0, 1, 2], [0, 1, 2]] = sides
    edges[..., [1, 2, 2], [0, 0, 1]] = in_3d(tilt)
    return edges


def axes_named(positions: Sequence[str]) -> tuple[int, ...]:
    """Return the axes that `data.positions` lists by letter, as in "x z". Any other setting gives no axes."""
    are_letters = len(set(positions)) == len(positions) > 1 and set(positions) <= set(AXES)
    return tuple(map(AXES.index, positions)) if are_letters else ()


def position_columns(named: list[int], usual: list[int], z: int | None) -> tuple[list[int], tuple[int, ...]]:
    """Return the columns to read as positions, and the components among them that the user named.

    `named` are the columns in `data.positions`, and `usual` those with the usual names of x and y. The column `z` is
    always read, so that a projection of 3D data is noticed.
    """
    if z is None or len(named) not in (0, 2):
        return named or usual, tuple(range(len(named)))
    if z not in named:
        return [*(named or usual), z], tuple(range(len(named)))
    columns = [*usual, z]
    return (columns, tuple(map(columns.index, named))) if set(named) < set(columns) else (named, (0, 1))


def frames_in_a_stack(n_particles: int) -> int:
    return max(STACK_SIZE // max(n_particles, 1), 1)


def in_stacks(n_frames: int, n_particles: int) -> Iterator[slice]:
    """Cut a number of frames into slices that each fill a stack."""
    length = frames_in_a_stack(n_particles)
    return (slice(first, min(first + length, n_frames)) for first in range(0, n_frames, length))


def require_size(count: int, where: str, least: int = 1) -> None:
    if not least <= count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def note(message: str) -> None:
    """Warn the user of something that was dropped or inferred."""
    warnings.warn(message, stacklevel=2)
