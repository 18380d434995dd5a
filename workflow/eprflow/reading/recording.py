"""A user's files as replicas of equal length, whose frames are checked as they are handed on."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry, wrap
from eprflow.reading import datasets, formats, kinds, orientations, runs
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import MEASURED, NoOrientation, Stack, in_stacks, note
from eprflow.reading.names import Names
from eprflow.reading.spool import Span, Spool, selected, steps_in
from eprflow.storage.sources import Limit, matching_files, require_within

LATER_SAMPLES = 3  # frames beyond the first two from which conventions are judged
FEWEST_STEPS = 10  # between frames; with fewer, the file may just be counting frames
SAME_SPACING = 1e-4  # the relative difference up to which two times between frames count as equal
SAME_BOX = 1e-6  # likewise for the sides of two boxes
FLAT, SMALLEST_WIDTH = 1e-6, 1e-30  # z may vary by this share of the width that the particles span
MARGIN = 1e-3  # of an open view's size, left free on each side

Source = Limit | xr.Dataset  # the files of `data.path`, within this limit; or a trajectory in their place
Arrays = dict[str, np.ndarray]  # consecutive frames of a store's variables, each on (frame, particle, ...)


class Recording:
    def __init__(
        self, spool: Spool, found: Sequence[runs.Run], settings: Data, physics: Mapping[str, Any], from_files: bool
    ) -> None:
        self.spool, self.settings, self.from_files = spool, settings, from_files
        self.replicas = _of_equal_length(found, settings)
        starts = [spool.first_frame(run.spans[0]) for run in found]
        self.names = Names(starts)
        self.slots = _slots([*map(self.names.renumbered, starts)])
        self.first = self._first_frame(self.replicas[0])
        self.oriented = _is_oriented(self.first, physics)
        self.time = np.empty(sum(len(span.steps) for span in self.replicas[0]))  # filled by reading the first replica
        self.convention = orientations.convention(self._samples(found[0]), settings, physics.get("system"))
        self.start = _with_the_same_kinds(starts)
        self.open_view = self.first.box is None and "evidence" in physics
        if self.open_view and physics.get("walls"):
            raise EprflowError(f"{settings.path}: has no box for `system.walls`; leave them out, as none need be known")
        if self.open_view:
            self.origin, box = self._view()
            self.geometry = Geometry(box, ("x", "y"))
        else:
            sides = None if self.first.box is None else self.first.box[0]
            self.origin, self.geometry = self.first.origin, Geometry(sides, kinds.walls(self.first, physics))
        # These are filled by reading too.
        self.turned = np.full(self.first.n_particles, len(self.time) == 1 or not self.oriented)
        self.has_gaps = self.has_torques = False

    @property
    def time_step(self) -> float | None:
        """That of the simulation, once the frames have been read, if the file counts its steps."""
        if not self.first.stepped or len(self.time) < 2:
            return None
        steps = np.diff(steps_in(self.replicas[0]))
        if steps.min() < FEWEST_STEPS * self.settings.stride:
            return None
        return float(np.median(np.diff(self.time) / steps))

    @property
    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Those of a store, once the frames have been read."""
        coordinates: dict[str, Any] = {"time": (("frame",), self.time)}
        if not self.slots:
            coordinates["id"] = ("particle",), self.first.ids
        if self.first.tabled:
            steps = steps_in([*itertools.chain(*self.replicas)])
            coordinates["step"] = ("replica", "frame"), steps.reshape(len(self.replicas), -1)
        return coordinates

    def _in_slots(self, stack: Stack) -> Stack:
        stack = self.names.renumbered(stack)
        return stack.with_slots(self.slots) if self.slots else stack

    def _first_frame(self, spans: Sequence[Span]) -> Stack:
        return self._in_slots(self.spool.first_frame(spans[0]))

    def _samples(self, run: runs.Run) -> list[Stack]:
        """Return the first two frames that are not skipped, and a few later ones."""
        frames = range(self.settings.skip, run.n_frames)
        later = frames[2:][:: -max(len(frames) // LATER_SAMPLES, 1)]
        return [self._first_frame(selected(run.spans, range(frame, frame + 1))) for frame in (*frames[:2], *later)]

    def _view(self) -> tuple[np.ndarray, np.ndarray]:
        """The corner and the sides of a box that holds every position."""
        low, high = np.full(2, np.inf), np.full(2, -np.inf)
        for stack in self.spool.stacks(itertools.chain(*self.replicas)):
            for axis in range(2):
                x = stack.x[..., axis].astype(float)
                low[axis] = x.min(initial=low[axis], where=np.isfinite(x))
                high[axis] = x.max(initial=high[axis], where=np.isfinite(x))
        if not (high > low).all():
            raise EprflowError(f"{self.settings.path}: the positions do not spread in both x and y")
        margin = MARGIN * (high - low)
        return low - margin, high - low + 2 * margin

    def _arrays(self, stack: Stack, g: np.ndarray | None) -> Arrays:
        x = stack.x[..., :2] - self.origin if self.open_view else stack.x[..., :2]
        parts = {"x": wrap(x, self.geometry.periods), "g": g, "p": stack.velocity}
        parts |= {"force": stack.force, "torque": stack.torque}
        arrays = {name: np.array(part, np.float32) for name, part in parts.items() if part is not None}
        absent = _absent(stack)
        if absent.any():
            self.has_gaps = True
            for part in arrays.values():
                part[absent] = np.nan
        self.has_torques |= stack.torque is not None and bool(stack.torque[~absent].any())
        return arrays if stack.tracks is None else arrays | {"track": stack.tracks.astype(np.int64)}

    def _checked(self, stack: Stack, first: Stack, time_before: float | None) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the frames' times and g, or refuse the earliest frame that is at fault.

        A check only tells that some frame of a stack fails, so the stack is then halved until that frame is alone.
        `first` is the first frame of the replica.
        """
        time = stack.step.astype(float) * self.settings.dt if stack.time is None else stack.time
        try:
            _require_same(stack, self.first)
            _require_flat(stack)
            g = orientations.planar(stack, self.convention, first, len(self.time) == 1) if self.oriented else None
            _require_forwards(time, time_before, stack)
        except EprflowError as error:
            fault = error
        else:
            return time, g
        if half := stack.n_frames // 2:
            self._checked(stack.take_frames(range(half)), first, time_before)
            self._checked(stack.take_frames(range(half, stack.n_frames)), first, time[half - 1])
        raise fault

    def stacks(self, replica: int) -> Iterator[Arrays]:
        """Yield a replica's frames as a store holds them. Read the first replica first."""
        spans, turning = self.replicas[replica], orientations.Turning(len(self.turned))
        first, done = self._first_frame(spans), 0
        times = np.empty_like(self.time) if replica else self.time
        for stack in map(self._in_slots, self.spool.stacks(spans)):
            time, g = self._checked(stack, first, times[done - 1] if done else None)
            times[done : done + stack.n_frames] = time
            done += stack.n_frames
            if g is not None:
                g = g * [1, -1] if self.settings.mirrored else g
                turning.see(g)
            yield self._arrays(stack, g)
        self.turned |= turning.turned
        if done > 1 and self.oriented:
            turning.require(stack.take_frames(range(stack.n_frames)[-1:]).where, self.has_gaps)
        self._compare_times(replica, times, first)

    def _compare_times(self, replica: int, times: np.ndarray, first: Stack) -> None:
        """Compare the first replica's times with its steps, and any other's with the first's."""
        if replica:
            if not _spaced_alike(times, self.time):
                raise EprflowError(f"{first.where}: the frames are spaced otherwise than in {self.first.where}")
            return
        uses_dt = self.from_files and self.settings.dt != 1  # a dataset has times, but may have lost the file's steps
        if uses_dt and not _spaced_alike(times, steps_in(self.replicas[0]), self.settings.dt):
            note(f"{first.where}: the file's own times were taken, which disagree with `data.dt`")


@contextlib.contextmanager
def recording(
    settings: Data, physics: Mapping[str, Any], source: Source, scratch: Path | None = None
) -> Iterator[Recording]:
    """Parse each file once. Until the block ends its frames are kept under `scratch`, or in the temporary folder."""
    from_files = isinstance(source, Limit)
    settings = _as_needed(settings if from_files else datasets.remaining_settings(settings), physics)
    with contextlib.closing(Spool(scratch)) as spool:
        found = [piece for own in _parsed(settings, source, scratch) for piece in runs.pieces(*own, spool)]
        data = Recording(spool, runs.replicas(found, spool, settings.run), settings, physics, from_files)
        _require_recorded(data.first, physics)
        yield data


def _parsed(settings: Data, source: Source, scratch: Path | None) -> Iterator[tuple[Path, Iterator[Stack]]]:
    if isinstance(source, xr.Dataset):
        yield Path(settings.path), datasets.stacks(source, settings)
        return
    if not (files := matching_files(settings.path)):
        raise EprflowError(f"no file matches {settings.path}")
    require_within(settings.path, source)
    allowance = Allowance(source)
    for file in files:
        yield file, formats.read(file, settings, allowance, scratch)


def _as_needed(settings: Data, physics: Mapping[str, Any]) -> Data:
    """Read what the system needs, under its usual names if the settings have no others."""
    needed = {"velocity": AUTO} if physics.get("mass") else {}
    if physics.get("evidence") == "recorded":
        needed["force"] = AUTO
    if physics.get("evidence") in ("recorded", "velocities") and physics.get("system") == "abp":
        needed["torque"] = AUTO
    needed = {key: names for key, names in needed.items() if not getattr(settings, key)}
    return settings.model_copy(update=needed | ({"orientation": NONE} if physics.get("system") == "tracer" else {}))


def _require_recorded(frame: Stack, physics: Mapping[str, Any]) -> None:
    if physics.get("mass") and frame.velocity is None:
        raise EprflowError(
            f"{frame.where}: the velocities are missing: expected the columns vx vy, `p`, or those in `data.velocity`."
            " In HOOMD, add 'momentum' to the writer's `dynamic`"
        )
    if physics.get("evidence") == "recorded" and frame.force is None:
        raise EprflowError(
            f"{frame.where}: the forces are missing: expected the columns fx fy, `force`, forces in HOOMD's log, or"
            " those in `data.force`"
        )


def _is_oriented(frame: Stack, physics: Mapping[str, Any]) -> bool:
    if not frame.orientation_width and physics.get("system") not in (None, "tracer"):
        raise NoOrientation(
            f"{frame.where}: the orientations are missing. Name them in `data.orientation`, or take the kind `tracer`"
        )
    return bool(frame.orientation_width)


def _slots(starts: Sequence[Stack]) -> int:
    """How many slots every frame gets, if particles come and go or tables differ in their ids; or else 0."""
    others = any(frame.tabled and not np.array_equal(frame.ids, starts[0].ids) for frame in starts)
    if not others and all(frame.tracks is None for frame in starts):
        return 0
    if len({frame.n_particles for frame in starts}) > 1 and any(frame.types is not None for frame in starts):
        raise EprflowError(f"{starts[0].where}: tracks of several types cannot be joined with those of other files")
    return max(frame.n_particles for frame in starts)


def _absent(stack: Stack) -> np.ndarray:
    """Return whether each particle is out of sight, on (frame, particle)."""
    absent = np.zeros(stack.x.shape[:2], bool)
    for values in (*stack.x.T[:2], *stack.orientation.T) if stack.gaps else ():
        absent |= np.isnan(values.T)
    return absent


def _spaced_alike(times: np.ndarray, others: np.ndarray, unit: float = 1.0) -> bool:
    """Return whether the intervals of `times` are those of `others`, which count in this `unit`."""
    for intervals in in_stacks(len(times) - 1, n_particles=1):  # all at once would take much memory
        ends = slice(intervals.start, intervals.stop + 1)
        if not np.allclose(np.diff(times[ends]), np.diff(others[ends]) * unit, rtol=SAME_SPACING, atol=0):
            return False
    return True


def _of_equal_length(found: Sequence[runs.Run], settings: Data) -> list[list[Span]]:
    wanted = [range(settings.skip, run.n_frames, settings.stride) for run in found]
    lengths = [len(frames) for frames in wanted]
    if not any(lengths):
        skipped = f" beyond the {settings.skip} skipped" if settings.skip else ""
        raise EprflowError(f"{settings.path}: holds no whole frame{skipped}")
    shortest = found[int(np.argmin(lengths))].where
    spread = f"{settings.path}: its {len(found)} runs have {min(lengths)} to {max(lengths)} frames"
    if 2 * min(lengths) < max(lengths):
        raise EprflowError(f"{spread}, too unequal for replicas. Leave out the one that starts at {shortest}")
    if min(lengths) < max(lengths):
        note(f"{spread}; all were cut to the shortest")
    if len(found) > 1 and found[0].replica is None:
        note(f"{settings.path}: holds {len(found)} different runs, which were taken as replicas")
    return [selected(run.spans, min(wanted, key=len)) for run in found]


def _with_the_same_kinds(starts: Sequence[Stack]) -> Stack:
    """The first of the runs' first frames, which are the ones that hold types and radii."""
    for frame in starts:
        same_size = frame.n_particles == starts[0].n_particles
        if same_size and not all(np.array_equal(getattr(frame, n), getattr(starts[0], n)) for n in ("types", "radii")):
            raise EprflowError(
                f"{frame.where}: the particles' types or radii differ from those in {starts[0].where}, so the runs"
                " cannot be replicas. Analyse each on its own"
            )
    return max(starts, key=lambda frame: frame.n_particles)


def _require_same(stack: Stack, first: Stack) -> None:
    if stack.n_particles != first.n_particles:
        raise EprflowError(
            f"{stack.where}: the number of particles changes from {first.n_particles} to {stack.n_particles}."
            " If each processor wrote a file, dump `id` too, and name all the files with a glob"
        )
    if (stack.ids[1:] == stack.ids[:-1]).any():
        raise EprflowError(f"{stack.where}: a particle id appears twice")
    if not np.array_equal(stack.ids, first.ids):
        raise EprflowError(f"{stack.where}: the particle ids differ from those of the first frame")
    if stack.bounded != first.bounded:
        axes = " and ".join(stack.bounded or first.bounded)
        raise EprflowError(f"{stack.where}: the box is not periodic in {axes} in only one of this and the first frame")
    if any(
        (getattr(stack, name) is None) != (getattr(first, name) is None) for name in ("velocity", "force", "torque")
    ):
        raise EprflowError(
            f"{stack.where}: does not record the same of velocities, forces and torques as {first.where}"
        )
    if bool(stack.orientation_width) != bool(first.orientation_width):
        raise EprflowError(f"{stack.where}: only one of this and {first.where} has orientations")
    if (stack.box is None) != (first.box is None):
        raise EprflowError(f"{stack.where}: only one of this and {first.where} has a box")
    if stack.box is not None and first.box is not None:
        sides = stack.box[0].tolist()
        if not (np.isfinite(stack.box).all() and (stack.box > 0).all()):
            raise EprflowError(f"{stack.where}: the box has sides {sides}, which should be positive")
        if not (np.abs(stack.box - first.box) <= SAME_BOX * first.box).all():
            raise EprflowError(f"{stack.where}: the box changes from {first.box[0].tolist()} to {sides}")


def _require_flat(stack: Stack) -> None:
    absent = _absent(stack)
    for values in stack.arrays(*MEASURED).values():
        finite = np.isfinite(values)
        if not (finite.all() or finite[~absent].all()):
            raise EprflowError(f"{stack.where}: holds NaN or infinite values")
    if stack.x.shape[-1] == 3:
        x = np.where(absent[..., None], np.nan, stack.x) if absent.any() else stack.x
        x = np.ascontiguousarray(x.T)  # on (axis, particle, frame), which NumPy reduces far faster
        low, high = np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)  # they pass over NaN
        width = high[:2].max(axis=0) - low[:2].min(axis=0)
        if (high[2] - low[2] > FLAT * np.maximum(width, SMALLEST_WIDTH)).any():
            raise EprflowError(f"{stack.where}: the data are 3D (z varies); only 2D systems are supported")


def _require_forwards(time: np.ndarray, time_before: float | None, stack: Stack) -> None:
    times = time if time_before is None else np.concatenate([[time_before], time])
    if not (times[1:] > times[:-1]).all():
        raise EprflowError(f"{stack.where}: time runs backwards, from {times[0]:g} to {times[1]:g}")
