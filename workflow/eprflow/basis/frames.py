"""A recording as the linear solve sees it: the layout of its variables, its frames, and its blocks of time.

A site is a particle, or the whole of a time series. Its variables lie side by side in one vector of components.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from eprflow.physics.geometry import Geometry, fractional, sides_of
from eprflow.physics.neighbours import Bonded
from eprflow.physics.state import Array, State
from eprflow.physics.systems import Observed
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction, Variable
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

BLOCKS = 20  # the blocks of time for cross-fitting
STRETCH_SIZE = 2**15  # the frames times the sites of a stretch, for sites of up to FEW_COMPONENTS
FEW_COMPONENTS = 32
SHORTEST_STRETCH = 4  # steps


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...a,...a->...", a, b)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each variable lies in the vector of a site's components. The position x comes first."""

    variables: tuple[Variable, ...]
    dimension: int  # the number of components of each variable
    are_particles: bool  # x is then a place, and the other variables are vectors in the same space
    from_steps: bool  # the data are steps between frames, and not recorded forces or velocities
    walls: Geometry | None  # the geometry, if the particles meet walls or obstacles
    bonded: Bonded | None

    @property
    def count(self) -> int:
        return self.dimension * len(self.variables)

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """The components of each variable, by its name."""
        size = self.dimension
        return {variable.name: slice(n * size, (n + 1) * size) for n, variable in enumerate(self.variables)}

    @property
    def x(self) -> slice:
        return self.slices["x"]

    @property
    def carried(self) -> dict[str, slice]:
        """The vectors that a particle carries beside its position, such as its orientation and its velocity."""
        return {name: components for name, components in self.slices.items() if name != "x"}

    @property
    def moving(self) -> dict[str, slice]:
        """The variables whose current the data show."""
        return {each.name: self.slices[each.name] for each in self.variables if self.from_steps or each.learned}

    @property
    def unit_vectors(self) -> list[slice]:
        return [self.slices[variable.name] for variable in self.variables if isinstance(variable, Direction)]

    @functools.cached_property
    def odd(self) -> Bool[np.ndarray, " component"]:
        """The components to flip when steps run backwards. A recorded drift is never reversed, so it needs none."""
        return np.concatenate([each.odd_components(self.dimension) for each in self.variables]) & self.from_steps

    @property
    def periods(self) -> Array | None:
        """The periods of x, as `eprflow.physics.geometry` describes them."""
        return self.variables[0].periods

    @functools.cached_property
    def is_periodic(self) -> Bool[np.ndarray, " component"]:
        is_periodic = np.zeros(self.count, bool)
        if self.periods is not None:
            is_periodic[self.x] = sides_of(self.periods) > 0
        return is_periodic

    @property
    def phases(self) -> Float[np.ndarray, "component angle"]:
        """The matrix that turns the components into an angle in radians for each period."""
        phases = np.zeros((self.count, self.count))
        if self.periods is not None:
            phases[self.x, self.x] = fractional(2 * np.pi * np.eye(self.dimension), self.periods)
        return phases[:, self.is_periodic]

    @property
    def longest_reach(self) -> float:
        """How far the field may see in a periodic box, if it must be continuous for its divergence to count.

        The nearest image changes abruptly at half a side. The virtual steps of a recorded drift cross such a jump too
        rarely to measure it, so it would pass for a current.
        """
        if self.from_steps or "x" not in self.moving or self.periods is None:
            return math.inf
        return min((side / 2 for side in sides_of(self.periods) if side), default=math.inf)

    def joined(self, state: State) -> Float[np.ndarray, "... component"]:
        """Return the variables of `state` side by side. A variable that the state lacks is zero."""
        values = np.zeros((*next(iter(state)).shape[:-1], self.count))
        for name in self.slices.keys() & set(state.names):
            values[..., self.slices[name]] = state[name]
        return values

    def split(self, values: Float[np.ndarray, "... component"]) -> State:
        return State(**{name: values[..., components] for name, components in self.slices.items()})

    def increments(self, values: Float[np.ndarray, "frame site component"]) -> np.ndarray:
        """Return the shortest step from each frame to the next."""
        paths = self.split(values)
        steps = [each.increment(paths[each.name][:-1], paths[each.name][1:]) for each in self.variables]
        return np.concatenate(steps, -1)

    def tangent(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return `vectors` without the part that would change the length of a unit vector."""
        for components in self.unit_vectors:
            unit, part = values[..., components], vectors[..., components]
            vectors = vectors.copy()
            vectors[..., components] -= unit * dot(unit, part)[..., None]
        return vectors


def layout_of(system: System) -> Layout:
    """Return the layout of an observed system's variables."""
    assert isinstance(system, Observed)
    has_walls = system.has_particles and system.geometry.has_walls and not system.open_view
    return Layout(
        system.variables,
        system.dimension,
        are_particles=system.has_particles,
        from_steps=system.evidence == "increments",
        walls=system.geometry if has_walls else None,
        bonded=None if system.bonds is None else Bonded(system.bonds),
    )


class Frames(NamedTuple):
    """All that a field may depend on. Everything is zero where a site is absent.

    Time reversal flips the `slopes`, and leaves all else that comes from other frames as it is.
    """

    values: Float[np.ndarray, "frame site component"]
    present: Bool[np.ndarray, "frame site"]
    species: Int[np.ndarray, "frame site"]
    step_size: Float[np.ndarray, "frame site"]  # the track's mean square step, over the mean of all tracks
    offsets: Float[np.ndarray, "frame site axis"]  # the displacement from the track's mean position
    bends: Float[np.ndarray, "frame site window component"]  # the mean over a window, less the value in its middle
    slopes: Float[np.ndarray, "frame site window component"]  # the change across a window

    def part(self, frames: slice) -> "Frames":
        return Frames(*(array[frames] for array in self))


def lone_frames(values: Float[np.ndarray, "frame site component"], species: np.ndarray, dimension: int) -> Frames:
    """Return frames for snapshots whose past and future are unknown. An absent site is NaN in `values`."""
    present = ~np.isnan(values).any(-1)
    no_windows = np.zeros((*present.shape, 0, values.shape[-1]))
    return Frames(
        np.where(present[..., None], values, 0),
        present,
        np.broadcast_to(species, present.shape),
        step_size=np.broadcast_to(1.0, present.shape),
        offsets=np.broadcast_to(0.0, (*present.shape, dimension)),
        bends=no_windows,
        slopes=no_windows,
    )


def windows(steps: Float[np.ndarray, "step site component"], reaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bends and the slopes of a path, for windows that extend `reaches` frames to either side.

    The steps include a margin of the longest reach at each end, and only the frames between the margins get values.
    For a random walk, bends and slopes have about the size of one step.
    """
    margin = int(max(reaches, default=0))
    frames = len(steps) + 1 - 2 * margin
    bends, slopes = np.empty((2, frames, steps.shape[1], len(reaches), steps.shape[2]), np.float32)
    if not margin:
        return bends, slopes
    path = np.cumulative_sum(steps, axis=0, include_initial=True)
    summed = np.cumulative_sum(path, axis=0, include_initial=True)

    def shifted(array: np.ndarray, by: int) -> np.ndarray:
        return array[margin + by : margin + by + frames]

    for number, reach in enumerate(reaches):
        mean = (shifted(summed, reach + 1) - shifted(summed, -reach)) / (2 * reach + 1)
        bends[:, :, number] = (mean - shifted(path, 0)) * np.sqrt(6 / reach)
        slopes[:, :, number] = (shifted(path, reach) - shifted(path, -reach)) / np.sqrt(2 * reach)
    return bends, slopes


class Stretch(NamedTuple):
    """Consecutive frames of one replica, within one block of time. They are few enough to stay in the CPU's cache."""

    block: int
    replica: int
    starts: range  # the frames from which the steps start


def _frames_in_use(trajectory: xr.Dataset, replica: int, frames: range) -> range:
    """Return `frames` without the empty ones that fill a short movie up. At least two frames remain."""
    length = 1  # most movies reach their last frame
    while len(frames) > 2:
        last = frames[2:][-length:]
        seen = np.flatnonzero(~np.isnan(trajectory["x"][replica, last.start : last.stop].values).all((1, 2)))
        if seen.size:
            return range(frames.start, last[seen[-1]] + 1)
        frames, length = frames[: -len(last)], max(STRETCH_SIZE // trajectory.sizes["particle"], 1)
    return frames


def stretches_of(trajectory: xr.Dataset, layout: Layout, region: Region | None = None) -> list[Stretch]:
    """Cut `region`, or the whole trajectory, into stretches. Blocks are equally long, and run through the replicas."""
    replicas, frames = region or trajectories.everything(trajectory)
    are_movies = layout.are_particles and len(replicas) > 1
    in_use = [_frames_in_use(trajectory, replica, frames) if are_movies else frames for replica in replicas]
    starts = [used[:-1] if layout.from_steps else used for used in in_use]
    replica_edges = np.cumulative_sum([len(each) for each in starts], include_initial=True)
    total = int(replica_edges[-1])
    block_edges = np.linspace(0, total, min(BLOCKS, total) + 1).round().astype(int)
    longest = STRETCH_SIZE // (trajectory.sizes["particle"] * math.ceil(layout.count / FEW_COMPONENTS))
    longest = max(longest, SHORTEST_STRETCH if layout.from_steps else 1)
    stretches = []
    for first, end in itertools.pairwise(np.union1d(block_edges, replica_edges)):
        replica = int(replica_edges.searchsorted(first, "right")) - 1
        offset = first - replica_edges[replica]
        block = int(block_edges.searchsorted(first, "right")) - 1
        count = max((end - first) // longest, 1)
        cuts = np.linspace(offset, offset + end - first, count + 1).round().astype(int)
        stretches += [Stretch(block, replicas[replica], starts[replica][a:b]) for a, b in itertools.pairwise(cuts)]
    return stretches


def spread_over(stretches: Sequence[Stretch], count: int) -> list[Stretch]:
    """Return at most `count` stretches, evenly spaced."""
    return [stretches[n] for n in np.unique(np.linspace(0, len(stretches) - 1, count).round().astype(int))]


def in_parts(frames: int, sites: int) -> Iterator[slice]:
    """Cut the frames of a stretch into parts whose features fit in memory."""
    length = max(2 * STRETCH_SIZE // sites, 1)
    return (slice(first, min(first + length, frames)) for first in range(0, frames, length))
