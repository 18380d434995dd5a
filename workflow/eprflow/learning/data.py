"""Training examples, streamed from stores through a buffer of bounded size.

The example for a step depends only on the seed and the step's number, which is what makes resuming exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from eprflow.config.stages import Simulation, Training
from eprflow.errors import EprflowError
from eprflow.estimators import choice
from eprflow.estimators.increments import across
from eprflow.learning.losses import Example
from eprflow.models import patches
from eprflow.models.networks.base import Network
from eprflow.models.soft_modes import Probes, Waves
from eprflow.physics.geometry import is_present, minimum_image
from eprflow.physics.species import GOLDEN, Particles
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.simulation.batched import BatchedStepper
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

FOR_LOADING, FOR_RESAMPLING, FOR_EXAMPLES = range(3)  # each task has a separate stream of random numbers
FOREVER, SHORTEST_WINDOW = 2**62, 20  # steps for which one filling of the buffer serves
TYPICAL = 4096  # snapshots, from which a network's fixed scales are set
PAIRS_AT_ONCE = 2**22  # while resampling


class Source(NamedTuple):
    """The snapshots of one case that examples are drawn from."""

    system: System
    trajectory: xr.Dataset
    region: Region


class Pool(NamedTuple):
    """The snapshots of one source that are in memory."""

    state: State
    starts: np.ndarray  # the snapshots that an example may start from
    lag: np.ndarray | None = None  # the time from each snapshot to the next
    observed: State | None = None  # or, for an observed system, what its estimator gives in place of v


class Drawn(NamedTuple):
    """The snapshots of one example. Every array lies on (sample, particle, ...)."""

    state: State
    observed: State | None
    particles: Particles | None
    members: np.ndarray | None  # each particle's number in its frame, by which its bonds are found
    waves: Waves | None = None

    def at(self, *index: np.ndarray | slice) -> "Drawn":
        return jax.tree.map(lambda array: array[index], self)


class _Buffer:
    """Snapshots are copied straight into this buffer, because joining them afterwards would take twice the memory."""

    def __init__(self, room: int) -> None:
        self.room, self.held = room, 0

    def add(self, piece: State) -> None:
        if not self.held:
            self._whole = piece.map(lambda part: np.empty((self.room, *part.shape[1:]), part.dtype))
        rows = slice(self.held, self.held + len(next(iter(piece))))
        for whole, part in zip(self._whole, piece, strict=True):
            whole[rows] = part
        self.held = rows.stop

    @property
    def state(self) -> State:
        return self._whole.at(slice(self.held))


def _resolutions(settings: Training, step: int) -> np.ndarray:
    """Return σ_x for each sample. A golden-ratio sequence covers the range more evenly than random draws would."""
    if not settings.resolution:
        return np.zeros(settings.batch)
    low, high = settings.resolution[0], settings.resolution[-1]
    spread = (step * settings.batch + np.arange(settings.batch)) * round(GOLDEN, 10) % 1
    return low * (high / low) ** np.clip(1.1 * spread - 0.05, 0, 1)  # clipping favours the ends


def _importance(settings: Training, resolution: np.ndarray, v0: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """Return weights for the samples, under which strong signals do not drown weak ones.

    The signal goes about as v0²/σ_x. Thermal noise goes as v0, so with the weight 1/v0² the slowest case's noise would
    drown everything, and we take 1/v0.
    """
    weights = np.ones(len(v0))
    if settings.resolution:
        weights *= resolution / settings.resolution[-1]
    if len(speeds) > 1 and v0.min() > 0:
        weights *= speeds.max() / v0
    return weights.astype(np.float32)


def _patch(system: System, x: np.ndarray, core: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` particles: the `core` nearest to a random one, their bonded neighbours, and the next nearest."""
    present = np.flatnonzero(is_present(x))
    rank = (minimum_image(x - x[present[rng.integers(len(present))]], system.periods) ** 2).sum(-1)
    if system.bonds is not None:
        rank = np.argsort(np.argsort(rank, kind="stable")).astype(float)
        in_core = rank[system.bonds] < core
        rank[system.bonds[in_core[:, ::-1] & ~in_core]] = core - 0.5
    chosen = np.argpartition(rank, count - 1)[:count]
    return chosen[np.argsort(rank[chosen], kind="stable")]


class Stream:
    """Draws the examples for a network from one or more cases, which take turns so that each batch spans a sweep."""

    def __init__(self, sources: Sequence[Source], network: Network, settings: Training, seed: int) -> None:
        self.sources, self.network, self.settings, self.seed = sources, network, settings, seed
        self.system = system = sources[0].system
        self.estimator = choice.for_training(system, settings.loss)
        self.frames_ahead = 1 if self.estimator.paired else 0
        self.blocks = [trajectories.blocks(source.trajectory, source.region) for source in sources]
        is_local = network.halo is not None and settings.may_patch(system)
        self.patch = settings.patch if is_local and network.context(settings.patch) < system.n_particles else None

        snapshot_bytes = 4 * max(len(system.variables), 2) * system.n_particles * system.dimension + 12
        snapshot_bytes *= 2 if system.observed else 1
        self.capacity = max(int(settings.buffer_mb * 1e6 / len(sources) / snapshot_bytes), 2)
        # The buffer is refilled once examples have drawn about as many particles as it holds.
        self.snapshots_per_step = settings.batch * (self.patch / system.n_particles if self.patch else 1)
        self.window_steps = max(math.ceil(self.capacity * len(sources) / self.snapshots_per_step), SHORTEST_WINDOW)
        if all(source.region.size <= self.capacity for source in sources):
            self.window_steps = FOREVER
        self.window, self.pools = -1, list[Pool]()
        self._steppers: dict[int, BatchedStepper] = {}

    def _load(self, window: int) -> None:
        rng = np.random.default_rng([self.seed, FOR_LOADING, window])
        self.window, self.pools = window, []
        for source, blocks in zip(self.sources, self.blocks, strict=True):
            fill = self._observations if source.system.observed else self._snapshots
            self.pools.append(fill(source, [blocks[index] for index in rng.permutation(len(blocks))]))

    def _snapshots(self, source: Source, blocks: Sequence[Region]) -> Pool:
        chosen, starts, lags, held = [], [], [], 0
        time = source.trajectory["time"].values
        for replicas, frames in blocks:
            # For pairs we take the following frame too, so that no pair is lost between chunks.
            frames = range(frames.start, min(frames.stop + self.frames_ahead, source.region.frames.stop), frames.step)
            block = Region(replicas, frames)
            if held > 1 and held + block.size > self.capacity:
                break
            chosen.append(block)
            numbers = held + np.arange(block.size).reshape(len(replicas), -1)
            starts.append(numbers[:, : len(frames) - self.frames_ahead].ravel())
            lags.append(np.tile(np.diff(time[frames], append=np.inf).astype(np.float32), len(replicas)))
            held += block.size
        buffer = _Buffer(held)
        for block in chosen:
            buffer.add(trajectories.flat(trajectories.read(source.trajectory, block)))
        return Pool(buffer.state, np.concatenate(starts), np.concatenate(lags))

    def _observations(self, source: Source, blocks: Sequence[Region]) -> Pool:
        room = min(source.region.size, max(self.capacity, *(block.size for block in blocks)))
        states, observed, end = _Buffer(room), _Buffer(room), source.region.frames.stop - self.frames_ahead
        for replicas, frames in blocks:
            starts = Region(replicas, range(frames.start, min(frames.stop, end)))
            if states.held and states.held + starts.size > self.capacity:
                break
            if starts.size:
                observations = self.estimator.observations(source.system, source.trajectory, starts)
                occupied = is_present(observations.state.x).any(-1)
                states.add(observations.state.at(occupied))
                observed.add(observations.observed.at(occupied))
        if not states.held:
            first, last = source.region.frames[0], source.region.frames[-1]
            raise EprflowError(f"no particle is followed from one frame to the next in frames {first} to {last}")
        return Pool(states.state, np.arange(states.held), observed=observed.state)

    def _resample(self, step: int) -> None:
        """Carry every snapshot in memory further along the dynamics, which is the paper's online resampling."""
        rng = np.random.default_rng([self.seed, FOR_RESAMPLING, step])
        for index, (source, pool) in enumerate(zip(self.sources, self.pools, strict=True)):
            if index not in self._steppers:
                attributes = source.trajectory.attrs
                integrator = INTEGRATORS[attributes.get("integrator", Simulation().integrator)]
                self._steppers[index] = BatchedStepper(source.system, attributes["dt"], integrator)
            group = max(PAIRS_AT_ONCE // source.system.n_particles**2, 1)
            for first in range(0, len(pool.state.x), group):
                state = pool.state.at(slice(first, first + group))
                keys = rng.integers(2**32, size=(len(state.x), 2), dtype=np.uint32)
                moved = self._steppers[index].advance(state, keys, 0, self.settings.resample_steps)
                for old, new in zip(state, moved, strict=True):
                    old[:] = new

    def resampled(self) -> dict[str, np.ndarray]:
        """Return what a checkpoint must hold of the buffer. That is nothing, unless resampling has changed it."""
        pools = self.pools if self.settings.resample_every else []
        return {f"pool{i}{name}": part for i, pool in enumerate(pools) for name, part in pool.state.items()}

    def restore(self, step: int, arrays: dict[str, np.ndarray]) -> None:
        """Return to the state that the stream had after it drew the example for `step`."""
        self._load(step // self.window_steps)
        for name, part in self.resampled().items():
            part[:] = arrays[name]

    def typical(self) -> State:
        """Return a sample of the first buffer, for setting a network's fixed scales."""
        self._load(0)
        return self.pools[-1].state.map(lambda part: part[:: len(part) // TYPICAL + 1])

    def _draw(self, index: int, count: int, rng: np.random.Generator) -> Drawn:
        system, pool = self.sources[index].system, self.pools[index]
        at = pool.starts[rng.integers(len(pool.starts), size=count)]
        state, observed = pool.state.at(at), None if pool.observed is None else pool.observed.at(at)
        if self.frames_ahead and pool.lag is not None:
            state, observed = across(system, state, pool.state.at(at + 1), pool.lag[at])
        observed = jax.tree.map(np.nan_to_num, observed)  # absent particles have no weight, but NaN would still spread
        members = None if system.bonds is None else np.tile(np.arange(system.n_particles), (count, 1))
        return Drawn(state, observed, patches.particles_of(system, count), members)

    def example(self, step: int, again: bool = False) -> Example:
        """Draw the example for a step. Call this for consecutive steps, or with `again` for a restored step."""
        settings, system, network = self.settings, self.system, self.network
        if step // self.window_steps != self.window:
            self._load(step // self.window_steps)
        elif settings.resample_every and step and not again and step % settings.resample_every == 0:
            self._resample(step)

        rng = np.random.default_rng([self.seed, FOR_EXAMPLES, step])
        counts = np.bincount((step * settings.batch + np.arange(settings.batch)) % len(self.sources))
        parts = [self._draw(index, count, rng) for index, count in enumerate(counts) if count]
        drawn = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        speeds = np.array([source.system.v0 for source in self.sources])
        v0, resolution = np.repeat(speeds[: len(counts)], counts), _resolutions(settings, step)
        if resolution.any():
            blur = np.float32(resolution[:, None, None]) * rng.standard_normal(drawn.state.x.shape, np.float32)
            drawn = drawn._replace(state=drawn.state.replace(x=drawn.state.x + blur))

        context = network.context(self.patch) if self.patch else system.n_particles
        if self.patch:  # the filters of the soft modes reach one contact further for each degree
            widest = min(round(network.with_rim(context, 2 * network.wave_degree)), system.n_particles)
            chosen = np.stack([_patch(system, x, self.patch, widest, rng) for x in drawn.state.x])
            drawn = drawn.at(np.arange(settings.batch)[:, None], chosen)
        drawn = drawn._replace(waves=network.waves(system, drawn.state, resolution, Probes(rng)))
        state, observed, particles, members, waves = drawn.at(slice(None), slice(context))

        waves = waves and waves.at((slice(None), slice(self.patch)))
        batch = patches.whole(network, system, state, v0, resolution, self.patch, particles, waves, members)
        first, second = (state.map(lambda part: rng.standard_normal(part.shape, np.float32)) for _ in range(2))
        return Example(batch, (first, second), _importance(settings, resolution, v0, speeds), observed)
