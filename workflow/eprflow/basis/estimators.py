"""How the data stand in for the unknown current velocity v: as steps, or as a recorded drift.

A field F gives each step Δ the entropy s = F∘Δ, where ∘ takes the mean of F at the step's two ends. For frames τ apart
and the diffusion coefficient D, the mean of s is τ E[F·v] and its variance is 2τ E[F·D F]. So 2 mean²/variance is at
most τ E[v·D⁻¹v], which is τ times the EPR, and F = D⁻¹v reaches that limit. This is the thermodynamic uncertainty
relation. Both estimators reduce their data to `Moves`, which give that mean and that variance for any F.
"""

import abc
import collections
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from eprflow.basis.frames import Frames, Layout, Stretch, layout_of, lone_frames, stretches_of, windows
from eprflow.estimators import choice
from eprflow.physics.state import State
from eprflow.storage import trajectories

NUDGE = 2e-3  # the length of a virtual step, as a share of its variable's probe length
MOST_FOR_THREADS = 200_000  # particles, beyond which several stretches at once would take too much memory
PRIOR_STEPS = 2  # every track is given so many more steps of the typical size, so that a short track seems typical
LONG_TRACK = 20  # steps
UNEQUAL = 0.2  # particles differ if log(mean square step) spreads by this much among tracks, beyond chance
SMALLEST_STEP = 1e-4  # the least mean square step that a track is given, relative to the typical one
NO_WINDOWS = np.empty(0, int)

Result = TypeVar("Result")


class Moves(NamedTuple):
    """Frames, and the steps between them.

    A step has one more component than a site. That component is the elapsed time in frames, which multiplies the
    velocities of a time series.
    """

    frames: Frames
    steps: Float[np.ndarray, "frame-1 site component+1"]  # zero unless the site is followed
    followed: Bool[np.ndarray, "frame-1 site"]  # the site is seen at both ends of the step
    current: Float[np.ndarray, "frame site component+1"]  # the sums of F·current and of s have the same mean
    drift: Float[np.ndarray, "frame site component+1"]  # its mean, given the frame, is τ times the drift b


def _with_time(vectors: np.ndarray, elapsed: np.ndarray | float) -> np.ndarray:
    return np.concatenate([vectors, np.broadcast_to(elapsed, vectors.shape[:-1])[..., None]], -1)


class Paths(NamedTuple):
    """Consecutive frames of one replica as they were read, with NaN for absent sites; and the steps between them."""

    replica: int
    values: Float[np.ndarray, "frame site component"]
    steps: Float[np.ndarray, "frame-1 site component"]
    followed: Bool[np.ndarray, "frame-1 site"]
    ids: Int[np.ndarray, "frame site"]  # the track that each site holds


class Tracks:
    """The size of each track's steps, and its mean position. Time reversal changes neither."""

    def __init__(self, layout: Layout, all_paths: Iterable[Paths]) -> None:
        self.layout, empty = layout, np.empty((0, 2 + layout.dimension))
        self.sums: dict[int, pd.DataFrame] = collections.defaultdict(lambda: pd.DataFrame(empty))
        for paths in all_paths:
            self.sums[paths.replica] = self.sums[paths.replica].add(self._sums_by_track(paths), fill_value=0)
        self.counts, self.squares, *_ = np.concatenate([empty, *self.sums.values()]).T
        self.typical_square = self.squares.sum() / max(self.counts.sum(), 1) or 1.0

    def _sums_by_track(self, paths: Paths) -> pd.DataFrame:
        """Return the number of each track's steps, and the sums of their squares and of their midpoints."""
        steps = paths.steps[paths.followed][:, self.layout.x]
        midpoints = (paths.values[:-1] + paths.values[1:])[paths.followed][:, self.layout.x] / 2
        numbers, ids = pd.factorize(paths.ids[:-1][paths.followed])
        columns = [np.ones(len(steps)), np.einsum("na,na->n", steps, steps), *midpoints.T]
        return pd.DataFrame(np.column_stack([np.bincount(numbers, column, len(ids)) for column in columns]), ids)

    def _relative_squares(self, counts: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return np.maximum((squares / self.typical_square + PRIOR_STEPS) / (counts + PRIOR_STEPS), SMALLEST_STEP)

    @property
    def differ(self) -> bool:
        """Whether some particles clearly take longer steps than others."""
        is_long = self.counts >= LONG_TRACK
        if is_long.sum() < 2:
            return False
        counts = self.counts[is_long]
        logarithms = np.log(self._relative_squares(counts, self.squares[is_long]))
        by_chance = np.mean(2 / (counts * self.layout.dimension))
        return math.sqrt(max(logarithms.var() - by_chance, 0)) > UNEQUAL

    def sizes_and_offsets(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Return `Frames.step_size` and `Frames.offsets`. Along a periodic axis a track has no mean position."""
        numbers, ids = pd.factorize(paths.ids.ravel())
        sums = self.sums[paths.replica].reindex(ids, fill_value=0).to_numpy(float)
        numbers, counts, x = numbers.reshape(paths.ids.shape), sums[:, 0], self.layout.x
        centres = sums[:, 2:] / np.maximum(counts, 1)[:, None]
        is_present = ~np.isnan(paths.values).any(-1)
        has_centre = (is_present & (counts > 0)[numbers])[..., None] & ~self.layout.is_periodic[x]
        offsets = np.where(has_centre, paths.values[..., x] - centres[numbers], 0)
        return self._relative_squares(counts, sums[:, 1])[numbers], offsets


class Estimator(abc.ABC):
    """Reads an observed system's trajectory as `Moves`, one stretch at a time and in up to `threads` threads."""

    lag: float  # the time τ that a step takes
    waiting = math.inf  # for virtual steps, the time between frames over τ
    tracks: Tracks | None = None  # only the steps of several particles have any
    is_relative = False  # the motion that all particles have in common is taken out of their steps

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        self.trajectory, self.system = trajectory, trajectories.system_of(trajectory)
        self.sites, self.species = trajectory.sizes["particle"], self.system.particles.species
        self.threads = threads if self.sites <= MOST_FOR_THREADS else 1
        self.layout = layout_of(self.system)
        self.stretches = stretches_of(trajectory, self.layout)

    @abc.abstractmethod
    def moves(self, stretch: Stretch, reaches: np.ndarray = NO_WINDOWS) -> Moves:
        """Return the moves of one stretch, with windows that extend `reaches` frames to either side."""

    def map(self, function: Callable[[Stretch], Result], stretches: Sequence[Stretch]) -> Iterator[Result]:
        """Yield the results in order. Unlike `Executor.map`, this holds only a few of them at a time."""
        pending: collections.deque[Future[Result]] = collections.deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for stretch in stretches:
                pending.append(pool.submit(function, stretch))
                if len(pending) > self.threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)


class FromSteps(Estimator):
    """Estimates E[F·v] as E[F∘Δ]/τ, from the steps Δ between consecutive frames. It needs neither D nor any force.

    All steps must have one lag, so steps across missing frames are left out.
    """

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        super().__init__(trajectory, threads)
        self.lag = trajectories.usual_lag(trajectory)
        self._is_usual = trajectories.is_usual(np.diff(trajectory["time"].values), trajectory)
        if self.layout.are_particles and self.sites > 1:
            self.tracks = Tracks(self.layout, self._all_paths())

    def _read(self, replica: int, starts: range) -> Paths:
        frames = range(starts.start, starts.stop + 1)
        region = trajectories.Region(range(replica, replica + 1), frames)
        values = self.layout.joined(trajectories.read(self.trajectory, region))[0]
        present = ~np.isnan(values).any(-1)
        followed = present[:-1] & present[1:] & self._is_usual[starts.start : starts.stop, None]
        steps = np.where(followed[..., None], self.layout.increments(values), 0)
        if "track" in self.trajectory:
            ids = self.trajectory["track"][replica, frames.start : frames.stop].values
        else:
            ids = np.broadcast_to(np.arange(self.sites), present.shape)
        return Paths(replica, values, steps, followed, ids)

    def _all_paths(self) -> Iterator[Paths]:
        return (self._read(stretch.replica, stretch.starts) for stretch in self.stretches)

    def common_steps(self, steps: np.ndarray, followed: np.ndarray, step_size: np.ndarray) -> np.ndarray:
        """Return the mean step in x from each frame. Slow particles show the stage best, so they count most."""
        weights = followed / step_size[:-1]
        total = np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)
        return np.einsum("fs,fsa->fa", weights / total, steps[..., self.layout.x])

    def _relative(self, paths: Paths, step_size: np.ndarray) -> Paths:
        steps, common = paths.steps.copy(), self.common_steps(paths.steps, paths.followed, step_size)
        steps[..., self.layout.x] -= common[:, None] * paths.followed[..., None]
        return paths._replace(steps=steps)

    def subtract_common_motion(self) -> None:
        """From now on, take the particles' mean step out of every step."""
        if as_seen := self.tracks:  # a track that runs with the stage seemed to take long steps, so measure again
            relative = (self._relative(paths, as_seen.sizes_and_offsets(paths)[0]) for paths in self._all_paths())
            self.tracks, self.is_relative = Tracks(self.layout, relative), True

    def moves(self, stretch: Stretch, reaches: np.ndarray = NO_WINDOWS) -> Moves:
        margin, last = int(max(reaches, default=0)), self.trajectory.sizes["frame"] - 1
        first, end = max(stretch.starts.start - margin, 0), min(stretch.starts.stop + margin, last)
        paths = self._read(stretch.replica, range(first, end))
        frames = lone_frames(paths.values, self.species, self.layout.dimension)
        if self.tracks:
            step_size, offsets = self.tracks.sizes_and_offsets(paths)
            frames = frames._replace(step_size=step_size, offsets=offsets)
        if self.is_relative:
            paths = self._relative(paths, frames.step_size)

        before, count = stretch.starts.start - first, len(stretch.starts)
        beyond_the_recording = (margin - before, margin - (end - stretch.starts.stop))
        bends, slopes = windows(np.pad(paths.steps, (beyond_the_recording, (0, 0), (0, 0))), reaches)
        frames = frames.part(slice(before, before + count + 1))._replace(bends=bends, slopes=slopes)
        followed = paths.followed[before : before + count]
        steps = _with_time(paths.steps[before : before + count], followed)
        padded = np.pad(steps, ((1, 1), (0, 0), (0, 0)))
        return Moves(frames, steps, followed, current=(padded[:-1] + padded[1:]) / 2, drift=padded[1:])


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], 1).reshape(-1, *first.shape[1:])


class FromDrift(Estimator):
    """Estimates E[F·v] from snapshots and their irreversible drift b, which recorded forces or friction give.

    Integration by parts gives E[F·v] = E[F·b + D ∇·F], so D must be stated. Each snapshot is followed by a copy that
    has taken a tiny virtual step of noise alone. The change of F along that step estimates the divergence.
    """

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        super().__init__(trajectory, threads)
        self.lag = min(
            (NUDGE * variable.probe_length) ** 2 / (2 * float(np.max(variable.diffusion)))
            for variable in self.system.learned_variables
        )
        if trajectory.sizes["frame"] > 1:
            self.waiting = float(np.median(np.diff(trajectory["time"].values))) / self.lag

    def _virtual_step(self, state: State, rng: np.random.Generator) -> tuple[State, State, State]:
        """Return the state after the step, and the step as a tangent vector at its start and at its end."""
        nudged, departure, arrival = {}, {}, {}
        for variable in self.system.learned_variables:
            name, here = variable.name, state[variable.name]
            noise = rng.choice([-1.0, 1.0], here.shape) * np.sqrt(2 * variable.diffusion * self.lag)
            departure[name] = variable.along(here, noise)
            nudged[name] = variable.onto(here + departure[name])
            if variable.degrees_of_freedom(self.layout.dimension) == 1:
                arrival[name] = variable.along(nudged[name], noise)
            else:  # on a sphere the basis of `along` twists from place to place, which would pass for a divergence
                arrival[name] = variable.tangent(nudged[name], departure[name])
        return state.replace(**nudged), State(**departure), State(**arrival)

    def moves(self, stretch: Stretch, reaches: np.ndarray = NO_WINDOWS) -> Moves:
        region = trajectories.Region(range(stretch.replica, stretch.replica + 1), stretch.starts)
        state, drift = choice.estimator_for(self.system).observations(self.system, self.trajectory, region)
        state = state.map(lambda part: part.astype(float))
        rng = np.random.default_rng([stretch.replica, stretch.starts.start])
        nudged, departure, arrival = map(self.layout.joined, self._virtual_step(state, rng))

        frames = lone_frames(_interleaved(self.layout.joined(state), nudged), self.species, self.layout.dimension)
        steps = _interleaved(departure, np.zeros_like(departure))[:-1]
        followed = np.zeros(steps.shape[:2], bool)
        followed[::2] = True
        pushed = _interleaved(self.layout.joined(drift) * self.lag, np.zeros_like(departure))
        current = pushed + _interleaved(-departure, arrival) / 2
        return Moves(frames, _with_time(steps, 0.0), followed, _with_time(current, 0.0), _with_time(pushed, 0.0))


def estimator_for(trajectory: xr.Dataset, threads: int = 1) -> Estimator:
    """Return the estimator that an observed system's trajectory names in its attribute `evidence`."""
    from_steps = trajectory.attrs["evidence"] == "increments"
    return FromSteps(trajectory, threads) if from_steps else FromDrift(trajectory, threads)
