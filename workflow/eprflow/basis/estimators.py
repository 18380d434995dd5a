"""How data stand in for the unknown current velocity v: as steps, or as a recorded drift.

A field F gives each step Δ the entropy s = F∘Δ, where ∘ takes the mean of F at the two ends. For frames τ apart the
mean of s is τ E[F·v], and its variance is 2τ E[F·D F]. So 2 mean²/variance is at most τ E[v·D⁻¹v], which is τ times
the EPR, and F = D⁻¹v reaches that. This is the thermodynamic uncertainty relation. Both estimators here reduce their
data to `Moves`, from which that mean and that variance follow for any F.
"""

import abc
import collections
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from eprflow.basis.frames import Frames, lone_frames, windows
from eprflow.basis.stretches import PathReader, Paths, Stretch, stretches_of
from eprflow.basis.tracks import Tracks
from eprflow.basis.variables import layout_of
from eprflow.estimators import choice
from eprflow.physics.state import State
from eprflow.storage import trajectories

NUDGE = 2e-3  # the length of a virtual step, as a share of its block's probe length
MOST_FOR_THREADS = 200_000  # particles, beyond which several stretches at once would take too much memory
NO_WINDOWS = np.empty(0, int)

Result = TypeVar("Result")


class Moves(NamedTuple):
    """Frames, and the steps between them.

    A step has one more component than a site. That is 1, the time that has passed, which velocities are paired with.
    """

    frames: Frames
    steps: Float[np.ndarray, "frame-1 site component+1"]  # zero unless the site is followed
    followed: Bool[np.ndarray, "frame-1 site"]
    current: Float[np.ndarray, "frame site component+1"]  # the sum of F·current has the mean of the sum of s
    drift: Float[np.ndarray, "frame site component+1"]  # its mean, given the frame, is τ b


def _with_time(vectors: np.ndarray, elapsed: np.ndarray | float) -> np.ndarray:
    return np.concatenate([vectors, np.broadcast_to(elapsed, vectors.shape[:-1])[..., None]], -1)


class Estimator(abc.ABC):
    lag: float  # the time that a step takes
    waiting = math.inf  # for virtual steps, the time between frames over that

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        self.trajectory, self.system = trajectory, trajectories.system_of(trajectory)
        self.threads = threads if trajectory.sizes["particle"] <= MOST_FOR_THREADS else 1
        self.variables = layout_of(self.system)
        self.stretches = stretches_of(trajectory, self.variables)
        self.species = self.system.particles.species

    @abc.abstractmethod
    def moves(self, stretch: Stretch, reaches: np.ndarray) -> Moves:
        """The moves of one stretch, with windows that reach so many frames to either side."""

    def frames(self, replica: int, numbers: range, reaches: np.ndarray) -> Frames:
        """These consecutive frames, with all that the features may know of the others."""
        return lone_frames(
            self.variables.read(self.trajectory, replica, numbers), self.species, self.variables.dimension
        )

    def map(self, function: Callable[[Stretch], Result], stretches: Sequence[Stretch]) -> Iterator[Result]:
        """The results in order, from several threads. Only a few are held at a time."""
        pending: collections.deque[Future[Result]] = collections.deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for stretch in stretches:
                pending.append(pool.submit(function, stretch))
                if len(pending) > self.threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)


class FromSteps(Estimator):
    """The steps between consecutive frames. They need no D, and no force."""

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        super().__init__(trajectory, threads)
        self.reader = PathReader(trajectory, self.variables)
        self.lag = self.reader.lag
        has_tracks = self.variables.are_particles and trajectory.sizes["particle"] > 1
        self.tracks = Tracks(self.variables, self.reader.read, self.stretches) if has_tracks else None
        self._tracks_as_seen = self.tracks

    @property
    def relative(self) -> bool:
        """Whether the motion that all particles have in common is taken out of their steps."""
        return self.tracks is not self._tracks_as_seen

    @relative.setter
    def relative(self, wanted: bool) -> None:
        # The steps are sized anew. As seen, they are longer in a track that happens to run with the stage.
        seen = self.tracks = self._tracks_as_seen
        if not (wanted and seen):
            return

        def read(replica: int, frames: range) -> Paths:
            paths = self.reader.read(replica, frames)
            return self._without_common_steps(paths, seen.look_up(replica, paths)[0])

        self.tracks = Tracks(self.variables, read, self.stretches)

    def common_steps(self, steps: np.ndarray, followed: np.ndarray, step_size: np.ndarray) -> np.ndarray:
        """The mean step in x from each frame. Particles that move little, and so show the stage best, count most."""
        weights = followed / step_size[:-1]
        total = np.maximum(weights.sum(1, keepdims=True), np.finfo(float).tiny)
        return np.einsum("fs,fsa->fa", weights / total, steps[..., self.variables.x])

    def _without_common_steps(self, paths: Paths, step_size: np.ndarray) -> Paths:
        steps, common = paths.steps.copy(), self.common_steps(paths.steps, paths.followed, step_size)
        steps[..., self.variables.x] -= common[:, None] * paths.followed[..., None]
        return paths._replace(steps=steps)

    def moves(self, stretch: Stretch, reaches: np.ndarray) -> Moves:
        margin, last = int(max(reaches, default=0)), self.trajectory.sizes["frame"] - 1
        first, end = max(stretch.starts.start - margin, 0), min(stretch.starts.stop + margin, last)
        paths = self.reader.read(stretch.replica, range(first, end + 1))
        frames = lone_frames(paths.values, self.species, self.variables.dimension)._replace(present=paths.present)
        if self.tracks:
            step_size, offsets = self.tracks.look_up(stretch.replica, paths)
            frames = frames._replace(step_size=step_size, offsets=offsets)
        steps = self._without_common_steps(paths, frames.step_size).steps if self.relative else paths.steps

        before, count = stretch.starts.start - first, len(stretch.starts)
        beyond_the_ends = (margin - before, margin - (end - stretch.starts.stop))
        bends, slopes = windows(np.pad(steps, (beyond_the_ends, (0, 0), (0, 0))), reaches)
        frames = frames.part(slice(before, before + count + 1))._replace(bends=bends, slopes=slopes)
        followed = paths.followed[before : before + count]
        steps = _with_time(steps[before : before + count], followed)
        padded = np.pad(steps, ((1, 1), (0, 0), (0, 0)))
        return Moves(frames, steps, followed, (padded[:-1] + padded[1:]) / 2, padded[1:])

    def frames(self, replica: int, numbers: range, reaches: np.ndarray) -> Frames:
        return self.moves(Stretch(0, replica, numbers[:-1]), reaches).frames


class FromDrift(Estimator):
    """Snapshots with their irreversible drift b, from recorded forces or from friction. D must be known.

    By parts, E[F·v] = E[F·b + D ∇·F]. So each snapshot is given a tiny virtual step of noise alone, over which F
    changes by as much as the divergence asks for.
    """

    def __init__(self, trajectory: xr.Dataset, threads: int = 1) -> None:
        super().__init__(trajectory, threads)
        self.lag = min(
            (NUDGE * b.probe_length) ** 2 / (2 * float(np.max(b.diffusion))) for b in self.system.learned_variables
        )
        if trajectory.sizes["frame"] > 1:
            self.waiting = float(np.median(np.diff(trajectory["time"].values))) / self.lag

    def moves(self, stretch: Stretch, reaches: np.ndarray) -> Moves:
        region = trajectories.Region(range(stretch.replica, stretch.replica + 1), stretch.starts)
        state, drift = choice.estimator_for(self.system).observations(self.system, self.trajectory, region)
        state = state.map(lambda part: part.astype(float))
        rng = np.random.default_rng([stretch.replica, stretch.starts.start])
        nudged, departure, arrival = {}, {}, {}
        for block in self.system.learned_variables:
            here = state[block.name]
            noise = rng.choice([-1.0, 1.0], here.shape) * np.sqrt(2 * block.diffusion * self.lag)
            departure[block.name] = block.along(here, noise)
            nudged[block.name] = block.onto(here + departure[block.name])
            # The step must arrive as it left. On a sphere the basis of `along` twists, so the step is projected.
            if block.degrees_of_freedom(self.variables.dimension) == 1:
                arrival[block.name] = block.along(nudged[block.name], noise)
            else:
                arrival[block.name] = block.tangent(nudged[block.name], departure[block.name])

        def in_turns(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.stack([first, second], 1).reshape(-1, *first.shape[1:])

        join = self.variables.joined
        values = in_turns(join(state), join(state.replace(**nudged)))
        step = join(State(**departure))
        steps = in_turns(step, np.zeros_like(step))[:-1]
        pushed = in_turns(join(drift) * self.lag, np.zeros_like(step))
        current = pushed + in_turns(-step, join(State(**arrival))) / 2
        followed = np.zeros(steps.shape[:2], bool)
        followed[::2] = True
        frames = lone_frames(values, self.species, self.variables.dimension)
        return Moves(frames, _with_time(steps, 0.0), followed, _with_time(current, 0.0), _with_time(pushed, 0.0))


def estimator_for(trajectory: xr.Dataset, threads: int = 1) -> Estimator:
    """The estimator for an observed system's trajectory."""
    from_steps = trajectory.attrs["evidence"] == "increments"
    return FromSteps(trajectory, threads) if from_steps else FromDrift(trajectory, threads)
