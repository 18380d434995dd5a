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
from eprflow.reading import datasets, faults, formats, kinds, orientations, runs
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import NoOrientation, Stack, in_stacks, note
from eprflow.reading.names import Names
from eprflow.reading.spool import Span, Spool, selected, steps_in
from eprflow.storage.sources import Limit, matching_files, require_within

LATER_SAMPLES = 3  # frames beyond the first two from which conventions are judged
FEWEST_STEPS = 10  # between frames; with fewer, the file may just be counting frames
SAME_SPACING = 1e-4  # the relative difference up to which two times between frames count as equal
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
        absent = stack.absent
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
            faults.require_same(stack, self.first)
            faults.require_flat(stack)
            g = orientations.planar(stack, self.convention, first, len(self.time) == 1) if self.oriented else None
            faults.require_forwards(time, time_before, stack)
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
