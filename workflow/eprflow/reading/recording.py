"""A user's frames as replicas of equal length, which are checked and converted as they are handed to the store."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import wrap
from eprflow.physics.species import Particles
from eprflow.reading import clocks, frozen, orientations, space, walls
from eprflow.reading.population import Population
from eprflow.reading.runs import ParsedFrames, Run
from eprflow.reading.stacks import MEASURED, RECORDED, NoOrientation, Stack, note
from eprflow.storage.sources import Limit

FEWEST_STEPS = 10  # timesteps between frames; with fewer, the file may just be counting frames
RARE = 0.05  # the share of the intervals between frames up to which odd ones count as rare

Arrays = dict[str, np.ndarray]  # consecutive frames of a store's variables, each on (frame, particle, ...)
Labelled = dict[str, tuple[tuple[str, ...], Any]]  # the names of each array's axes, and its values


class Recording:
    """The runs of all files, with everything that must be decided before the first frame can be stored.

    `physics` holds the attributes that the user stated, and `limit` bounds the size of a file of bonds.
    """

    def __init__(
        self, frames: ParsedFrames, runs: Sequence[Run], settings: Data, physics: Mapping[str, Any], limit: Limit
    ) -> None:
        self._frames, self._runs, self.settings = frames, runs, settings
        self._kept = _kept_frames(runs, settings)
        self._left_out = _lost_by_some(frames, runs, settings.path)  # the quantities that are not stored
        self.population = Population(frames, runs, settings, limit)
        samples = [sample.without(self._left_out) for sample in self.population.samples]

        self._axes, self._is_projection = space.choose_axes(samples[0], self._all_stacks, frames.z_varies, settings)
        self._left_out |= self._frozen_quantities(samples[0], physics)
        with_all_axes = samples[0].without(self._left_out)
        self.first = self._along_axes(with_all_axes)
        _require_what_the_system_needs(self.first, with_all_axes, settings, physics)

        system = physics.get("system")
        self._convention = orientations.convention(samples, settings, system, self._axes, self._is_projection)
        self.open_view = self.first.box is None and "evidence" in physics
        self.placement = walls.placement(
            self.first, lambda: map(self._along_axes, self._all_stacks()), physics, self.open_view, settings.path
        )

        # These are filled in while the frames are handed on.
        self.time = np.empty(len(self.steps))
        self.has_turned = np.full(self.first.n_particles, len(self.time) == 1 or self.first.orientation is None)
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
        if not self.population.n_slots:
            coordinates["id"] = ("particle",), self.first.ids
        if self.first.from_table:
            coordinates["step"] = ("replica", "frame"), np.stack([run.steps[self._kept] for run in self._runs])
        if particles:
            coordinates |= {name: (("particle",), values) for name, values in particles._asdict().items()}
        if self.population.bonds is not None:
            coordinates["bonds"] = ("bond", "end"), self.population.bonds
        return coordinates

    def stacks(self, replica: int) -> Iterator[Arrays]:
        """Yield a replica's frames as a store holds them. The first replica must be read first."""
        run, in_slots = self._runs[replica], self.population.in_slots
        numbers, turning = run.numbers[self._kept], orientations.Turning(len(self.has_turned))
        first = self._reduced(in_slots(self._frames.frame(numbers[0])))
        times, done = np.empty_like(self.time) if replica else self.time, 0
        for as_read in map(in_slots, self._frames.stacks(numbers)):
            stack = self._checked(as_read, first, times[done - 1] if done else None)
            times[done : done + stack.n_frames] = stack.time
            done += stack.n_frames
            if stack.orientation is not None:
                turning.update(stack.orientation)
            yield self._as_stored(stack)
        frozen.require_motion(map(self._along_axes, self._stacks_of(run)), self.first, self.settings.path)
        self.has_turned |= turning.has_turned
        if done > 1 and stack.orientation is not None:
            turning.require(stack.take_frames([stack.n_frames - 1]).where, self.has_gaps)
        self._settle_times(replica, times, first)

    def _settle_times(self, replica: int, stated: np.ndarray, first: Stack) -> None:
        """Even out a replica's times if they are rounded. The first replica's are kept, and the others must agree."""
        run, times = self._runs[replica], stated
        if first.time is not None and not first.from_table:  # a table's are even by now
            with warnings.catch_warnings(action="ignore") if replica else contextlib.nullcontext():
                times = _evened(run.steps[self._kept], stated, first.counts_timesteps, self.settings.path)
        if (repeated := np.flatnonzero(times[1:] == times[:-1])).size:
            frame = self._frames.frame(run.numbers[self._kept][repeated[0] + 1])
            raise EprflowError(
                f"{frame.where}: time stands still at {times[repeated[0]]:g}. Save the times with more digits, or"
                " leave out the frames that were written twice"
            )
        is_fitted = first.from_table or times is not stated
        if not replica:
            self.time = times
        elif not clocks.spaced_alike(times, self.time, are_measured=is_fitted):
            raise EprflowError(
                f"{first.where}: the frames are spaced otherwise than in {self.first.where}. Analyse the two separately"
            )

    def _frozen_quantities(self, first: Stack, physics: Mapping[str, Any]) -> set[str]:
        each_run = [map(self._along_axes, self._stacks_of(run)) for run in self._runs]
        with_types = self._along_axes(first)._replace(types=self.population.start.types)
        return frozen.to_drop(each_run, with_types, self.settings, physics)

    def _reduced(self, stack: Stack) -> Stack:
        """Return the stack with one particle for each rigid body, and without the quantities that are left out."""
        return self.population.reduced(stack).without(self._left_out)

    def _along_axes(self, stack: Stack) -> Stack:
        return space.along_axes(stack, self._axes, self._is_projection)

    def _all_stacks(self) -> Iterator[Stack]:
        """Yield the frames of all replicas, unchecked."""
        return itertools.chain.from_iterable(map(self._stacks_of, self._runs))

    def _stacks_of(self, run: Run) -> Iterator[Stack]:
        return map(self._reduced, map(self.population.in_slots, self._frames.stacks(run.numbers[self._kept])))

    def _checked(self, as_read: Stack, first: Stack, time_before: float | None) -> Stack:
        """Return the frames with their times and their g, or refuse the earliest frame that is at fault.

        A check only tells that some frame of a stack fails, and its message describes the stack's first frame. So a
        refused stack is halved until the faulty frame is alone. `first` is the first frame of the replica.
        """
        time = clocks.times(as_read, self.settings)
        try:
            self.population.require_in(as_read)
            gains_z = self.population.first_as_read.x.shape[-1] < as_read.x.shape[-1] == 3
            if gains_z and not space.is_level(as_read):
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
            if not (times[1:] >= times[:-1]).all():  # rounded times may repeat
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


def _evened(steps: np.ndarray, times: np.ndarray, counts_timesteps: bool, where: str) -> np.ndarray:
    """Return a simulator's times without their rounding.

    A frame that is missing or written twice, in a file without steps, is no rounding: it is rare, and shifts the time
    by a whole interval.
    """
    if len(times) < 3:
        return times
    frames = (steps - steps[0]) / np.diff(steps).min()
    intervals = np.diff(times) / np.diff(frames)
    n_odd = np.count_nonzero(np.abs(intervals - np.median(intervals)) > np.median(intervals) / 2)
    if not counts_timesteps and 0 < n_odd <= max(1, RARE * len(intervals)):
        return times
    return clocks.evened(frames, times, False, where)


def _lost_by_some(frames: ParsedFrames, runs: Sequence[Run], where: str) -> set[str]:
    """Return the orientation's name, if it is missing from some tables and not from others."""
    starts = (frames.as_written(run.numbers[:1]) for run in runs)
    count = sum(1 for frame in starts if frame.from_table and frame.orientation is None)
    if not 0 < count < len(runs):
        return set()
    note(f"{where}: {count:,} of the {len(runs):,} recordings have no usable orientations, so none were read")
    return {"orientation"}


def _require_what_the_system_needs(
    first: Stack, with_all_axes: Stack, settings: Data, physics: Mapping[str, Any]
) -> None:
    """Check the first frame against the stated physics. `with_all_axes` is that frame before any projection."""
    where, dimension, is_hoomd = first.where, first.x.shape[-1], first.metadata.program == "HOOMD-blue"
    for name in set(with_all_axes.arrays(*RECORDED)) - set(first.arrays(*RECORDED)):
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
