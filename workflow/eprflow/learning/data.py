"""Training examples, streamed from stores through a buffer of bounded size.

The example for a step depends only on the seed and the step's number, which is what makes resuming exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.config.stages import Simulation, Training
from eprflow.learning.losses import Example
from eprflow.models import patches
from eprflow.models.networks.base import Network
from eprflow.physics.state import State, minimum_image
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
    lag: np.ndarray  # the time from each to the next


class Stream:
    def __init__(self, sources: Sequence[Source], network: Network, settings: Training, seed: int) -> None:
        self.sources, self.network, self.settings, self.seed = sources, network, settings, seed
        self.paired = settings.loss == "stratonovich"
        self.blocks = [trajectories.blocks(source.trajectory, source.region) for source in sources]
        system = sources[0].system
        self.capacity = max(
            int(settings.buffer_mb * 1e6 / len(sources) / (8 * system.n_particles * system.dimension + 12)), 2
        )
        # A buffer is replaced once examples have drawn about as many particles as it holds.
        used = settings.batch * (min(settings.patch / system.n_particles, 1) if self._patched else 1)
        fits = all(source.region.size <= self.capacity for source in sources)
        self.window_steps = 2**62 if fits else max(math.ceil(self.capacity * len(sources) / used), 20)
        self.window, self.pools = -1, list[Pool]()
        self._steppers: dict[int, BatchedStepper] = {}

    @property
    def _patched(self) -> bool:
        # Choosing particles by position would bias the score in x, but not that in g.
        system, network = self.sources[0].system, self.network
        local = network.halo is not None and "x" not in system.blocks
        return local and network.context(self.settings.patch) < system.n_particles

    def _load(self, window: int) -> None:
        rng = np.random.default_rng([self.seed, 0, window])
        self.window, self.pools = window, []
        for source, blocks in zip(self.sources, self.blocks, strict=True):
            pieces, starts, lags, held = [], [], [], 0
            time = source.trajectory["time"].values
            for index in rng.permutation(len(blocks)):
                replicas, frames = blocks[index]
                if self.paired:  # take the following frame too, so that no pair is lost between chunks
                    frames = range(frames.start, min(frames.stop + 1, source.region.frames.stop))
                block = Region(replicas, frames)
                if held > 1 and held + block.size > self.capacity:
                    break
                pieces.append(trajectories.flat(trajectories.read(source.trajectory, block)))
                numbers = held + np.arange(block.size).reshape(len(replicas), -1)
                starts.append(numbers[:, : len(frames) - self.paired].ravel())
                lags.append(np.tile(np.diff(time[frames], append=np.inf).astype(np.float32), len(replicas)))
                held += block.size
            state = State(*map(np.concatenate, zip(*pieces, strict=True)))
            self.pools.append(Pool(state, np.concatenate(starts), np.concatenate(lags)))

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
                state = State(*(part[first : first + group] for part in pool.state))
                keys = rng.integers(2**32, size=(len(state.x), 2), dtype=np.uint32)
                moved = self._steppers[index].advance(state, keys, 0, self.settings.resample_steps)
                state.x[:], state.g[:] = moved

    def resampled(self) -> dict[str, np.ndarray]:
        """What a checkpoint must hold of the buffer: nothing, unless it has moved away from the stores."""
        pools = self.pools if self.settings.resample_every else []
        return {f"pool{i}{name}": part for i, pool in enumerate(pools) for name, part in pool.state._asdict().items()}

    def restore(self, step: int, arrays: dict[str, np.ndarray]) -> None:
        """Return to the state after the example for `step` was drawn."""
        self._load(step // self.window_steps)
        for name, part in self.resampled().items():
            part[:] = arrays[name]

    def typical(self) -> State:
        """A sample of the first buffer, for setting a network's fixed scales."""
        self._load(0)
        return State(*(part[:: len(part) // 4096 + 1] for part in self.pools[-1].state))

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
        drawn = [self._draw(i, count, rng) for i, count in enumerate(np.bincount(turn)) if count]
        x, g, rate_x, rate_g, v0 = map(np.concatenate, zip(*drawn, strict=True))

        system, resolution, importance = self.sources[0].system, np.zeros(len(x)), np.ones(len(x))
        if settings.resolution:
            low, high = settings.resolution[0], settings.resolution[-1]
            # A golden-ratio sequence covers the range more evenly than random draws; clipping favours its ends.
            spread = (step * settings.batch + np.arange(settings.batch)) * 0.6180339887 % 1
            resolution = low * (high / low) ** np.clip(1.1 * spread - 0.05, 0, 1)
            x = x + np.float32(resolution[:, None, None]) * rng.standard_normal(x.shape, np.float32)
            importance *= resolution / high  # the signal falls about as 1/σ_x
        if len(self.sources) > 1 and v0.min() > 0:
            importance *= (v0 / max(source.system.v0 for source in self.sources)) ** -2  # and grows about as v0²

        n_out = None
        if self._patched:
            count, n_out = self.network.context(settings.patch), settings.patch
            chosen = np.stack([patches.around(p, system.box, int(rng.integers(len(p))), count) for p in x])[..., None]
            x, g, rate_x, rate_g = (np.take_along_axis(part, chosen, 1) for part in (x, g, rate_x, rate_g))
        batch = patches.whole(self.network, system, State(x, g), v0, resolution, n_out)
        first, second = (State(*(rng.standard_normal(part.shape, np.float32) for part in (x, g))) for _ in range(2))
        return Example(
            batch, (first, second), importance.astype(np.float32), State(rate_x, rate_g) if self.paired else None
        )

    def _draw(self, index: int, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        system, pool = self.sources[index].system, self.pools[index]
        at = pool.starts[rng.integers(len(pool.starts), size=count)]
        x, g, v0 = pool.state.x[at], pool.state.g[at], np.full(count, system.v0)
        if not self.paired:
            return x, g, x[..., :0], g[..., :0], v0
        dx, dg = minimum_image(pool.state.x[at + 1] - x, system.box), pool.state.g[at + 1] - g
        middle, lag = g + dg / 2, pool.lag[at, None, None]
        if system.unit_orientation:
            middle /= np.linalg.norm(middle, axis=-1, keepdims=True) + 1e-12
        return x + dx / 2, middle, dx / lag, dg / lag, v0
