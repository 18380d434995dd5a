"""A user's frames as replicas of equal length, which are checked and converted as they are handed to the store."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import wrap
from eprflow.physics.species import Particles
from eprflow.reading import bonds, clocks, frozen, kinds, orientations, space, walls
from eprflow.reading.files import read_files
from eprflow.reading.runs import ParsedFrames, Run
from eprflow.reading.stacks import ABSENT, MEASURED, PROPERTIES, RECORDED, NoOrientation, Stack, note
from eprflow.storage.sources import Limit

LATER_SAMPLES = 3  # the frames beyond the first two from which conventions are judged
FEWEST_STEPS = 10  # timesteps between frames; with fewer, the file may just be counting frames

Arrays = dict[str, np.ndarray]  # consecutive frames of a store's variables, each on (frame, particle, ...)
Labelled = dict[str, tuple[tuple[str, ...], Any]]  # the names of each array's axes, and its values


class Recording:
    """The runs of all files, with everything that must be decided before the first frame can be stored.

    `physics` holds the attributes that the user stated, and `limit` bounds the size of a file of bonds.
    """

    def __init__(
        self, frames: ParsedFrames, runs: Sequence[Run], settings: Data, physics: Mapping[str, Any], limit: Limit
    ) -> None:
        self._frames, self.settings = frames, settings
        self._kept = _kept_frames(runs, settings)
        self._runs, where = runs, settings.path

        # Which particles there are.
        starts = [frames.frame(run.numbers[0]) for run in runs]
        self._left_out = _lost_by_some(starts, where)  # and, further down, the quantities that never change
        self.track_names = starts[0].names or []
        self._slots = _count_slots(starts)
        start, numbers = _with_the_same_properties(starts, settings), runs[0].numbers[settings.skip :]
        later = numbers[2:][:: -max(len(numbers) // LATER_SAMPLES, 1)]
        samples = [self._in_slots(frames.frame(number)) for number in (*numbers[:2], *later)]
        self._first_as_read = samples[0]
        self._bodies = kinds.rigid_bodies(start, samples, settings)
        self.start = self._reduced(start)  # it holds the types and radii
        self.bonds = self._bonds(limit)

        # The space in which they move.
        samples = [*map(self._reduced, samples)]
        first = samples[0]
        self._axes, self._is_projection = space.choose_axes(first, self._all_stacks, frames.z_varies, settings)
        each_run = [map(self._along_axes, self._stacks_of(run)) for run in runs]
        with_types = self._along_axes(first)._replace(types=self.start.types)
        self._left_out |= frozen.to_drop(each_run, with_types, settings, physics)
        first = first.without(self._left_out)
        self.first = self._along_axes(first)
        self.dimension = len(self._axes)
        _require_what_the_system_needs(self.first, first, settings, physics)
        system = physics.get("system")
        self._convention = orientations.convention(samples, settings, system, self._axes, self._is_projection)
        self.open_view = self.first.box is None and "evidence" in physics
        if self.open_view and physics.get("walls"):
            raise EprflowError(
                f"{where}: has no box for `system.walls`; leave the walls out, as they need not be known"
            )
        self.placement = walls.placement(
            self.first, lambda: map(self._along_axes, self._all_stacks()), physics, self.open_view, where
        )

        # These are filled in while the frames are handed on.
        self.time = np.empty(len(runs[0].steps[self._kept]))
        self.has_turned = np.full(first.n_particles, len(self.time) == 1 or first.orientation is None)
        self.has_gaps = self.has_torques = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of replicas and of frames."""
        return len(self._runs), len(self.time)

    @property
    def steps(self) -> np.ndarray:
        """The file's timesteps of the first replica."""
        return self._runs[0].steps[self._kept]

    @property
    def time_step(self) -> float | None:
        """The integrator's time step, if the file counts timesteps. It is known once the frames have been read."""
        if not self.first.counts_timesteps or len(self.time) < 2:
            return None
        if np.diff(self.steps).min() < FEWEST_STEPS * self.settings.stride:
            return None
        return float(np.median(np.diff(self.time) / np.diff(self.steps)))

    def coordinates(self, particles: Particles | None) -> Labelled:
        """Return the store's coordinates. They are known once the frames have been read."""
        coordinates: Labelled = {"time": (("frame",), self.time)}
        if not self._slots:
            coordinates["id"] = ("particle",), self.first.ids
        if self.first.from_table:
            coordinates["step"] = ("replica", "frame"), np.stack([run.steps[self._kept] for run in self._runs])
        if particles:
            coordinates |= {name: (("particle",), values) for name, values in particles._asdict().items()}
        if self.bonds is not None:
            coordinates["bonds"] = ("bond", "end"), self.bonds
        return coordinates

    def stacks(self, replica: int) -> Iterator[Arrays]:
        """Yield a replica's frames as a store holds them. The first replica must be read first."""
        numbers, turning = self._runs[replica].numbers[self._kept], orientations.Turning(len(self.has_turned))
        first, done = self._reduced(self._in_slots(self._frames.frame(numbers[0]))), 0
        times = np.empty_like(self.time) if replica else self.time
        for as_read in map(self._in_slots, self._frames.stacks(numbers)):
            stack = self._checked(as_read, first, times[done - 1] if done else None)
            times[done : done + stack.n_frames] = stack.time
            done += stack.n_frames
            if stack.orientation is not None:
                turning.update(stack.orientation)
            yield self._as_stored(stack)
        frozen.require_motion(
            map(self._along_axes, self._stacks_of(self._runs[replica])), self.first, self.settings.path
        )
        frozen.require_motion(
            map(self._along_axes, self._stacks_of(self._runs[replica])), self.first, self.settings.path
        )
        self.has_turned |= turning.has_turned
        if done > 1 and stack.orientation is not None:
            turning.require(stack.take_frames([stack.n_frames - 1]).where, self.has_gaps)
        if replica and not clocks.spaced_alike(times, self.time, are_measured=first.from_table):
            raise EprflowError(
                f"{first.where}: the frames are spaced otherwise than in {self.first.where}. Analyse the two separately"
            )

    def _in_slots(self, stack: Stack) -> Stack:
        return stack.with_slots(self._slots) if self._slots else stack

    def _reduced(self, stack: Stack) -> Stack:
        """Return the stack with one particle for each rigid body, and without the quantities that are left out."""
        return (self._bodies.reduced(stack) if self._bodies else stack).without(self._left_out)

    def _along_axes(self, stack: Stack) -> Stack:
        return space.along_axes(stack, self._axes, self._is_projection)

    def _all_stacks(self) -> Iterator[Stack]:
        """Yield the frames of all replicas, unchecked."""
        return itertools.chain.from_iterable(map(self._stacks_of, self._runs))

    def _stacks_of(self, run: Run) -> Iterator[Stack]:
        return map(self._reduced, map(self._in_slots, self._frames.stacks(run.numbers[self._kept])))

    def _bonds(self, limit: Limit) -> np.ndarray | None:
        """Return the bonds of `data.bonds`, or else those of the frames, as places along the axis `particle`."""
        pairs, ids, where = self._first_as_read.bonds, self._first_as_read.ids, self._first_as_read.where
        body_of = self._bodies.group_of if self._bodies else None
        if not self.settings.names_bonds:
            return None if pairs is None else bonds.as_places(pairs, ids, body_of, where)
        where, ids = str(self.settings.bonds), self._id_in_each_slot() if self._slots else ids
        read = functools.partial(bonds.read, ids=ids[ids != ABSENT], names=self.track_names)
        pairs = np.concatenate([np.empty((0, 2), int), *read_files(where, limit, None, "bonds", read)])
        if (places := bonds.as_places(pairs, ids, body_of, where)) is None:
            cause = "all bonds lie within rigid bodies" if pairs.size else "holds no bonds"
            raise EprflowError(f"{where}: {cause}. {bonds.IGNORE}")
        return places

    def _id_in_each_slot(self) -> np.ndarray:
        """Return the one track that holds each slot. A bond joins two slots, so they must never change hands."""
        ids, is_shared = np.full(self._slots, ABSENT), False
        for stack in itertools.chain.from_iterable(self._frames.stacks(run.numbers) for run in self._runs):
            tracks = self._in_slots(stack).tracks
            ids = np.where(ids == ABSENT, tracks.max(0), ids)
            is_shared = is_shared or bool(((tracks != ids) & (tracks != ABSENT)).any())
        if is_shared or len(np.unique(ids[ids != ABSENT])) < np.count_nonzero(ids != ABSENT):
            raise EprflowError(
                f"{self.settings.path}: the recordings differ in their tracks, or a track changes its type, so one"
                f" list of bonds cannot serve all frames. Analyse each file separately. {bonds.IGNORE}"
            )
        return ids

    def _checked(self, as_read: Stack, first: Stack, time_before: float | None) -> Stack:
        """Return the frames with their times and their g, or refuse the earliest frame that is at fault.

        A check only tells that some frame of a stack fails, and its message describes the stack's first frame. So a
        refused stack is halved until the faulty frame is alone. `first` is the first frame of the replica.
        """
        time = clocks.times(as_read, self.settings)
        try:
            _require_same_particles(as_read, self._first_as_read)
            bonds.require_fixed(as_read, self._first_as_read)
            if self._first_as_read.x.shape[-1] < 3 and as_read.x.shape[-1] == 3 and not space.is_level(as_read):
                raise EprflowError(f"{as_read.where}: the data are 3D (z varies), but the first frame has no z")
            stack = self._along_axes(self._reduced(as_read))
            measured = stack.arrays(*MEASURED)
            if lone := set(measured) ^ set(self.first.arrays(*MEASURED)):
                raise EprflowError(f"{stack.where}: only one of this and {self.first.where} records the {min(lone)}")
            space.require_same_box(stack, self.first)
            if not all(finite.all() or finite[~stack.absent].all() for finite in map(np.isfinite, measured.values())):
                raise EprflowError(f"{stack.where}: holds NaN or infinite values")
            if stack.orientation is not None:
                g = orientations.as_vectors(stack, self._convention, first, is_only_frame=len(self.time) == 1)
                stack = stack._replace(orientation=g * [1, -1, 1][: g.shape[-1]] if self.settings.mirrored else g)
            times = time if time_before is None else np.append(time_before, time)
            if not (times[1:] > times[:-1]).all():
                raise EprflowError(f"{stack.where}: time runs backwards, from {times[0]:g} to {times[1]:g}")
        except EprflowError as error:
            fault = error
        else:
            return stack._replace(time=time)
        if half := as_read.n_frames // 2:
            self._checked(as_read.take_frames(range(half)), first, time_before)
            self._checked(as_read.take_frames(range(half, as_read.n_frames)), first, time[half - 1])
        raise fault

    def _as_stored(self, stack: Stack) -> Arrays:
        arrays = {"x": np.array(wrap(self.placement.positions(stack.x), self.placement.geometry.periods))}
        for name, values in {"g": stack.orientation, "p": stack.velocity, **stack.arrays("force", "torque")}.items():
            if values is not None:
                is_vector = values.ndim == 3  # a torque in the plane is a scalar
                arrays[name] = np.array(self.placement.turned(values) if is_vector else values, np.float32)
        absent = stack.absent
        if absent.any():
            self.has_gaps = True
            for values in arrays.values():
                values[absent] = np.nan
        self.has_torques |= stack.torque is not None and bool(stack.torque[~absent].any())
        return arrays if stack.tracks is None else arrays | {"track": stack.tracks.astype(np.int64)}


def _kept_frames(runs: Sequence[Run], settings: Data) -> slice:
    """Return the frames that every run keeps after `data.skip` and `data.stride`, cut to the shortest run."""
    lengths = [len(range(settings.skip, len(run.steps), settings.stride)) for run in runs]
    if not any(lengths):
        skipped = f" beyond the {settings.skip} skipped" if settings.skip else ""
        raise EprflowError(f"{settings.path}: holds no whole frame{skipped}")
    shortest = runs[int(np.argmin(lengths))]
    spread = f"{settings.path}: its {len(runs)} runs have {min(lengths)} to {max(lengths)} frames"
    if 2 * min(lengths) < max(lengths):
        raise EprflowError(f"{spread}, too unequal for replicas. Leave out the run that starts at {shortest.where}")
    if min(lengths) < max(lengths):
        note(f"{spread}; all were cut to the shortest")
    if len(runs) > 1 and runs[0].replica is None:
        note(f"{settings.path}: holds {len(runs)} different runs, which were taken as replicas")
    return slice(settings.skip, len(shortest.steps), settings.stride)


def _lost_by_some(starts: Sequence[Stack], where: str) -> set[str]:
    """Return the orientation's name, if it is missing from some tables and not from others."""
    count = sum(1 for frame in starts if frame.from_table and frame.orientation is None)
    if not 0 < count < len(starts):
        return set()
    note(f"{where}: {count:,} of the {len(starts):,} recordings have no usable orientations, so none were read")
    return {"orientation"}


def _count_slots(starts: Sequence[Stack]) -> int:
    """Return the number of slots if particles come and go, or if tables differ in their ids. Otherwise return 0."""
    ids_differ = any(frame.from_table and not np.array_equal(frame.ids, starts[0].ids) for frame in starts)
    if not ids_differ and all(frame.tracks is None for frame in starts):
        return 0
    return max(frame.n_particles for frame in starts)


def _with_the_same_properties(starts: Sequence[Stack], settings: Data) -> Stack:
    """Return the largest of the runs' first frames, once sure that they describe the same particles."""
    has_bodies = settings.rigid or any(frame.has_centres for frame in starts)
    names = PROPERTIES if has_bodies else ("types", "radii")
    for frame in starts:
        differ = not all(np.array_equal(getattr(frame, name), getattr(starts[0], name)) for name in names)
        if differ and frame.n_particles == starts[0].n_particles:
            raise EprflowError(
                f"{frame.where}: the particles' bodies, types or radii differ from those in {starts[0].where}, so"
                " the runs cannot be replicas. Analyse each run separately"
            )
    return starts[0] if has_bodies else max(starts, key=lambda frame: frame.n_particles)


def _require_what_the_system_needs(first: Stack, uncut: Stack, settings: Data, physics: Mapping[str, Any]) -> None:
    """Check the first frame against the stated physics. `uncut` is that frame with all of the file's components."""
    where, dimension, is_hoomd = first.where, first.x.shape[-1], first.metadata.program == "HOOMD-blue"
    for name in set(uncut.arrays(*RECORDED)) - set(first.arrays(*RECORDED)):
        if getattr(settings, name) not in (AUTO, NONE):
            raise EprflowError(f"{where}: the positions are 3D, so `data.{name}` should name three components")
        note(f"{where}: the positions are 3D, but the {name} lacks a component, so it was not read")
    if physics.get("dimension") == 3 != dimension:
        raise EprflowError(f"{where}: the data are {dimension}D, but `system.dimension` is 3. Leave that key out")
    if any(len(obstacle) != dimension + 1 for obstacle in physics.get("obstacles", ())):
        raise EprflowError(
            f"{where}: the data are {dimension}D, so each obstacle needs {dimension} coordinates and a radius"
        )
    if first.orientation is None and physics.get("system") not in (None, "tracer"):
        raise NoOrientation(
            f"{where}: the orientations are missing. Name them in `data.orientation`, or take the kind `tracer`"
        )
    if physics.get("mass") and first.velocity is None:
        advice = "expected the columns vx vy, `p`, or those in `data.velocity`"
        advice = "add 'momentum' to the GSD writer's `dynamic`" if is_hoomd else advice
        raise EprflowError(f"{where}: the velocities are missing: {advice}")
    if physics.get("evidence") == "recorded" and first.force is None:
        advice = "expected the columns fx fy, `force`, or those in `data.force`"
        advice = "log the `forces` of each of HOOMD's forces in the GSD file" if is_hoomd else advice
        raise EprflowError(f"{where}: the forces are missing: {advice}")
    has_force_law = "experiment" in physics and "evidence" not in physics
    if has_force_law and (first.box is None) != bool(physics["trap_stiffness"]):
        raise EprflowError(f"{settings.path}: the data need a `box`, or else system.trap_stiffness, not both")


def _require_same_particles(stack: Stack, first: Stack) -> None:
    if stack.n_particles != first.n_particles:
        raise EprflowError(
            f"{stack.where}: the number of particles changes from {first.n_particles} to {stack.n_particles}."
            " If each processor wrote a file, dump `id` too, and name all the files with a glob"
        )
    if (stack.ids[1:] == stack.ids[:-1]).any():
        raise EprflowError(f"{stack.where}: a particle id appears twice")
    if not np.array_equal(stack.ids, first.ids):
        raise EprflowError(f"{stack.where}: the particle ids differ from those of the first frame")
