"""Whether a trajectory is still relaxing, from its geometry alone."""

import math

import numpy as np
import xarray as xr

from eprflow.analysis.errors import Estimate
from eprflow.physics.neighbours import local_packing
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

FRAMES, PARTICLES = 32, 200_000  # frames looked at, and particles in each at most


def _observable(system: System, x: np.ndarray) -> np.ndarray:
    """A slow structural quantity on (sample, particle)."""
    if system.box is None:
        return np.linalg.norm(x, axis=-1)
    if system.n_particles == 1:
        return np.cos(2 * np.pi * x[..., 0] / system.box[0])
    return np.stack([local_packing(snapshot, system.box, system.radius) for snapshot in x])


def drift(system: System, trajectory: xr.Dataset) -> Estimate:
    """How far the first frame lies from the later half, in units of the spread among particles.

    The error is that of one frame's mean over the replicas, as the later half fluctuates.
    """
    replicas, frames = trajectories.everything(trajectory)
    replicas = replicas[: max(min(PARTICLES // system.n_particles, 1024), 2)]
    late = frames[len(frames) // 2 :: max(len(frames) // FRAMES, 1)]
    if len(frames) < 2:
        return Estimate(math.nan, math.nan)
    means, variances = [], []
    for frame in (0, *late):
        x = trajectories.read(trajectory, trajectories.Region(replicas, frames[frame : frame + 1])).x[:, 0]
        values = _observable(system, x)
        means.append(values.mean(1))
        variances.append(values.var())
    spread, later = math.sqrt(np.mean(variances[1:])) or float(np.std(means)) or 1.0, np.array(means[1:])
    # Each replica is compared with its own later self, so that slow differences between them do not hide a trend.
    noise = math.sqrt(later.var(0, ddof=1).mean() / len(replicas)) if len(later) > 1 else 0.0
    return Estimate(float(abs(means[0].mean() - later.mean()) / spread), noise / spread)
