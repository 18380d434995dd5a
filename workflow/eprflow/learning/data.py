"""Training examples, streamed from stores through a buffer of bounded size.

The example for a step depends only on the seed and the step's number, which is what makes resuming exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.config.stages import Simulation, Training
from eprflow.errors import EprflowError
from eprflow.estimators import choice
from eprflow.estimators.increments import across
from eprflow.learning import examples
from eprflow.learning.losses import Example
from eprflow.models.networks.base import Network
from eprflow.models.soft_modes import Probes
from eprflow.physics.geometry import is_present
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.simulation.batched import BatchedStepper
from eprflow.simulation.integrators import INTEGRATORS
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region


class Source(NamedTuple):
    system: System
    trajectory: xr.Dataset
    region: Region


class Pool(NamedTuple):
    """The snapshots of one source that are in memory."""

    state: State
    starts: np.ndarray  # those that an example may start from
    lag: np.ndarray | None = None  # the time from each to the next
    observed: State | None = None  # or, for an observed system, what its evidence gives in place of v


class _Buffer:
    """Snapshots are copied straight into it, as joining them afterwards would take twice the memory."""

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


class Stream:
    def __init__(self, sources: Sequence[Source], network: Network, settings: Training, seed: int) -> None:
        self.sources, self.network, self.settings, self.seed = sources, network, settings, seed
        system = sources[0].system
        self.evidence = choice.for_training(system, settings.loss)
        self.paired = self.evidence.paired
        self.blocks = [trajectories.blocks(source.trajectory, source.region) for source in sources]
        snapshot_bytes = 4 * max(len(system.variables), 2) * system.n_particles * system.dimension + 12
        snapshot_bytes *= 2 if system.observed else 1
        self.capacity = max(int(settings.buffer_mb * 1e6 / len(sources) / snapshot_bytes), 2)
        # A buffer is replaced once examples have drawn about as many particles as it holds.
        self.snapshots_per_step = used = settings.batch * (
            min(settings.patch / system.n_particles, 1) if self._patched else 1
        )
        fits = all(source.region.size <= self.capacity for source in sources)
        self.window_steps = 2**62 if fits else max(math.ceil(self.capacity * len(sources) / used), 20)
        self.window, self.pools = -1, list[Pool]()
        self._steppers: dict[int, BatchedStepper] = {}

    @property
    def _patched(self) -> bool:
        system, network = self.sources[0].system, self.network
        local = network.halo is not None and self.settings.may_patch(system)
        return local and network.context(self.settings.patch) < system.n_particles

    def _load(self, window: int) -> None:
        rng = np.random.default_rng([self.seed, 0, window])
        self.window, self.pools = window, []
        for source, blocks in zip(self.sources, self.blocks, strict=True):
            fill = self._observations if source.system.observed else self._snapshots
            self.pools.append(fill(source, [blocks[index] for index in rng.permutation(len(blocks))]))

    def _snapshots(self, source: Source, blocks: Sequence[Region]) -> Pool:
        chosen, starts, lags, held = [], [], [], 0
        time = source.trajectory["time"].values
        for replicas, frames in blocks:
            if self.paired:  # take the following frame too, so that no pair is lost between chunks
                frames = range(frames.start, min(frames.stop + 1, source.region.frames.stop))
            block = Region(replicas, frames)
            if held > 1 and held + block.size > self.capacity:
                break
            chosen.append(block)
            numbers = held + np.arange(block.size).reshape(len(replicas), -1)
            starts.append(numbers[:, : len(frames) - self.paired].ravel())
            lags.append(np.tile(np.diff(time[frames], append=np.inf).astype(np.float32), len(replicas)))
            held += block.size
        buffer = _Buffer(held)
        for block in chosen:
            buffer.add(trajectories.flat(trajectories.read(source.trajectory, block)))
        return Pool(buffer.state, np.concatenate(starts), np.concatenate(lags))

    def _observations(self, source: Source, blocks: Sequence[Region]) -> Pool:
        room = min(source.region.size, max(self.capacity, *(block.size for block in blocks)))
        states, observed, end = _Buffer(room), _Buffer(room), source.region.frames.stop - self.paired
        for replicas, frames in blocks:
            starts = Region(replicas, range(frames.start, min(frames.stop, end)))
            if states.held and states.held + starts.size > self.capacity:
                break
            if starts.size:
                found = self.evidence.observations(source.system, source.trajectory, starts)
                occupied = is_present(found.state.x).any(-1)
                states.add(found.state.at(occupied))
                observed.add(found.observed.at(occupied))
        if not states.held:
            first, last = source.region.frames[0], source.region.frames[-1]
            raise EprflowError(f"no particle is followed from one frame to the next in frames {first} to {last}")
        return Pool(states.state, np.arange(states.held), observed=observed.state)

    def _resample(self, step: int) -> None:
        """The paper's online resampling: carry every snapshot in memory further along the dynamics."""
        rng = np.random.default_rng([self.seed, 1, step])
        for index, (source, pool) in enumerate(zip(self.sources, self.pools, strict=True)):
            if index not in self._steppers:
                attributes = source.trajectory.attrs
                integrator = INTEGRATORS[attributes.get("integrator", Simulation().integrator)]
                self._steppers[index] = BatchedStepper(source.system, attributes["dt"], integrator)
            group = max(2**22 // source.system.n_particles**2, 1)
            for first in range(0, len(pool.state.x), group):
                state = pool.state.at(slice(first, first + group))
                keys = rng.integers(2**32, size=(len(state.x), 2), dtype=np.uint32)
                moved = self._steppers[index].advance(state, keys, 0, self.settings.resample_steps)
                for old, new in zip(state, moved, strict=True):
                    old[:] = new

    def resampled(self) -> dict[str, np.ndarray]:
        """What a checkpoint must hold of the buffer: nothing, unless it has moved away from the stores."""
        pools = self.pools if self.settings.resample_every else []
        return {f"pool{i}{name}": part for i, pool in enumerate(pools) for name, part in pool.state.items()}

    def restore(self, step: int, arrays: dict[str, np.ndarray]) -> None:
        """Return to the state after the example for `step` was drawn."""
        self._load(step // self.window_steps)
        for name, part in self.resampled().items():
            part[:] = arrays[name]

    def typical(self) -> State:
        """A sample of the first buffer, for setting a network's fixed scales."""
        self._load(0)
        return self.pools[-1].state.map(lambda part: part[:: len(part) // 4096 + 1])

    def example(self, step: int, again: bool = False) -> Example:
        """Call this for consecutive steps, or with `again` for the step that was restored."""
        settings = self.settings
        if step // self.window_steps != self.window:
            self._load(step // self.window_steps)
        elif settings.resample_every and step and not again and step % settings.resample_every == 0:
            self._resample(step)
        rng = np.random.default_rng([self.seed, 2, step])
        # Sources take turns, so that each batch spans the sweep.
        turn = (step * settings.batch + np.arange(settings.batch)) % len(self.sources)
        picked = examples.together([self._pick(i, count, rng) for i, count in enumerate(np.bincount(turn)) if count])
        system, resolution = self.sources[0].system, examples.resolutions(settings, step)
        weights = examples.importance(settings, resolution, picked.v0, [source.system.v0 for source in self.sources])
        picked = examples.blurred(picked, resolution, rng)
        network, n_out = self.network, settings.patch if self._patched else None
        if n_out:  # the filters of the soft modes reach one contact further for each degree
            widest = network.with_rim(network.context(n_out), 2 * network.wave_degree)
            picked = examples.patch(system, picked, n_out, min(round(widest), system.n_particles), rng)
        picked = picked._replace(waves=network.waves(system, picked.state, resolution, Probes(rng)))
        if n_out:
            picked = examples.nearest(picked, network.context(n_out))
        return examples.with_probes(network, system, picked, resolution, weights, n_out, rng)

    def _pick(self, index: int, count: int, rng: np.random.Generator) -> examples.Picked:
        system, pool = self.sources[index].system, self.pools[index]
        at = pool.starts[rng.integers(len(pool.starts), size=count)]
        if pool.observed is not None:
            return examples.observed(system, pool.state.at(at), pool.observed.at(at))
        if self.paired and pool.lag is not None:
            return examples.observed(system, *across(system, pool.state.at(at), pool.state.at(at + 1), pool.lag[at]))
        return examples.snapshots(system, pool.state.at(at))
