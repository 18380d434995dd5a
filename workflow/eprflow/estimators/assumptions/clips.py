"""Runs of consecutive frames, sampled evenly from a trajectory of any size."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Complex, Float

from eprflow.physics.state import State
from eprflow.storage import trajectories

SAMPLE = 2_000_000  # particle-frames that a test looks at
MOST_FRAMES, MOST_CLIPS = 8000, 256
CLIP_SIZE = 2**18  # particle-frames in memory at once
MOST_SNAPSHOTS = 1000
SHORTEST = 3  # frames: a turn, and the one before it


class Clip(NamedTuple):
    state: State  # on (frame, particle, axis)
    lag: Float[np.ndarray, " pair"]  # the time from each frame to the next
    recorded: dict[str, np.ndarray]  # any forces and torques, on (frame, particle, ...)


def planar(vectors: Float[np.ndarray, "*shape 2"]) -> Complex[np.ndarray, "*shape"]:
    """Vectors as complex numbers, in which conj(a) b holds both a·b and a × b."""
    return vectors[..., 0].astype(float) + 1j * vectors[..., 1]


def clips(trajectory: xr.Dataset, least_frames: int = SHORTEST, sample: int = SAMPLE) -> Iterator[Clip]:
    """Clips of about `sample` particle-frames in all, or of `least_frames` if that is more."""
    n, (replicas, frames) = trajectory.sizes["particle"], trajectories.everything(trajectory)
    wanted = min(max(sample // n, least_frames), MOST_FRAMES)
    length = min(max(min(CLIP_SIZE // n, wanted), SHORTEST), len(frames))
    starts = frames[: max(len(frames) - 1, 1) : max(length - 1, 1)]
    count = min(len(replicas) * len(starts), math.ceil(wanted / max(length - 1, 1)), MOST_CLIPS)
    time = trajectory["time"].values
    for number in np.linspace(0, len(replicas) * len(starts) - 1, count).round().astype(int):
        replica, start = divmod(int(number), len(starts))
        own = frames[starts[start] : starts[start] + length]
        region = trajectories.Region(replicas[replica : replica + 1], own)
        state = trajectories.flat(trajectories.read(trajectory, region))
        yield Clip(state, np.diff(time[own]), trajectories.recorded(trajectory, region))


def held_out_pairs(
    trajectory: xr.Dataset, fields: xr.Dataset, name: str
) -> Iterator[tuple[np.ndarray, State, np.ndarray]]:
    """For each evaluated snapshot with a next frame: v on (resolution, particle, axis), both frames, and the lag."""
    replicas, frames, time = fields["replica"].values, fields["frame"].values, trajectory["time"].values
    usable = np.flatnonzero(frames + 1 < len(time))
    most = min(max(SAMPLE // fields.sizes["particle"], 2), MOST_SNAPSHOTS)
    for sample in usable[:: math.ceil(len(usable) / most) or 1]:
        both = slice(frames[sample], frames[sample] + 2)
        learned = fields[f"v_{name}"].isel(sample=sample).values
        pair = trajectories.state_of(trajectory.isel(replica=replicas[sample], frame=both))
        yield learned.reshape(-1, *learned.shape[-2:]), pair, np.diff(time[both])
