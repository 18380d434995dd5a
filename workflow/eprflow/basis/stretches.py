"""Cutting a recording into blocks of time for cross-fitting, and those into stretches that fit in the cache."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from eprflow.basis.variables import Layout
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

BLOCKS = 20
STRETCH_SIZE = 2**15  # frames times sites, for sites of up to FEW_COMPONENTS
FEW_COMPONENTS = 32
SHORTEST_STRETCH = 4  # steps


class Stretch(NamedTuple):
    """Consecutive frames of one replica, each of which starts a step, within one block of time."""

    block: int
    replica: int
    starts: range


def stretches_of(trajectory: xr.Dataset, variables: Layout, region: Region | None = None) -> list[Stretch]:
    """Stretches that cover `region`, or the whole trajectory. Blocks are equally long, and run through the replicas."""
    replicas, frames = region or trajectories.everything(trajectory)
    starts = frames[:-1] if variables.from_steps else frames
    total = len(replicas) * len(starts)
    block_edges = np.linspace(0, total, min(BLOCKS, total) + 1).round().astype(int)
    longest = STRETCH_SIZE // (trajectory.sizes["particle"] * math.ceil(variables.count / FEW_COMPONENTS))
    longest = max(longest, SHORTEST_STRETCH if variables.from_steps else 1)
    stretches = []
    for first, end in itertools.pairwise(np.union1d(block_edges, len(starts) * np.arange(len(replicas)))):
        replica, offset = divmod(int(first), len(starts))
        block = int(block_edges.searchsorted(first, "right")) - 1
        count = max((end - first) // longest, 1)
        cuts = np.linspace(offset, offset + end - first, count + 1).round().astype(int)
        stretches += [Stretch(block, replicas[replica], starts[a:b]) for a, b in itertools.pairwise(cuts)]
    return stretches


def spread_over(stretches: Sequence[Stretch], count: int) -> list[Stretch]:
    """At most `count` of them, evenly spaced."""
    return [stretches[n] for n in np.unique(np.linspace(0, len(stretches) - 1, count).round().astype(int))]


def in_parts(frames: int, sites: int) -> Iterator[slice]:
    """The frames of a stretch, in as many parts as keep their inputs small."""
    length = max(2 * STRETCH_SIZE // sites, 1)
    return (slice(first, min(first + length, frames)) for first in range(0, frames, length))


class Paths(NamedTuple):
    """Consecutive frames, with the steps between them. All is zero where a site is absent or is not followed."""

    values: Float[np.ndarray, "frame site component"]
    present: Bool[np.ndarray, "frame site"]
    steps: Float[np.ndarray, "frame-1 site component"]
    followed: Bool[np.ndarray, "frame-1 site"]
    ids: Int[np.ndarray, "frame site"]  # of the tracks


class PathReader:
    """Reads steps from a trajectory. Those across missing frames are left out, as all must have one lag."""

    def __init__(self, trajectory: xr.Dataset, variables: Layout) -> None:
        self.trajectory, self.variables = trajectory, variables
        self.time = trajectory["time"].values
        self.lag = trajectories.usual_lag(trajectory)

    def read(self, replica: int, frames: range) -> Paths:
        values = self.variables.read(self.trajectory, replica, frames)
        present = ~np.isnan(values).any(-1)
        values[~present] = 0
        lags = np.diff(self.time[frames.start : frames.stop])
        is_usual = np.abs(np.log(lags / self.lag)) < math.log(trajectories.UNEVEN)
        followed = present[:-1] & present[1:] & is_usual[:, None]
        steps = self.variables.increments(values) * followed[..., None]
        if "track" in self.trajectory:
            ids = self.trajectory["track"][replica, frames.start : frames.stop].values
        else:
            ids = np.broadcast_to(np.arange(present.shape[1]), present.shape)
        return Paths(values, present, steps, followed, ids)
