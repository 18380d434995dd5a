"""Whether a trajectory is still relaxing, from its geometry alone."""

import math

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from eprflow.analysis.errors import Estimate
from eprflow.physics.neighbours import local_packing
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

FRAMES, PARTICLES = 32, 200_000  # frames looked at, and particles in each at most
LEAST_ERRORS, RARE = 4, 1e-3


def _observable(system: System, x: np.ndarray) -> np.ndarray:
    """A slow structural quantity on (sample, particle)."""
    if system.box is None:
        return np.linalg.norm(x, axis=-1)
    if system.n_particles == 1:
        return np.cos(2 * np.pi * x[..., 0] / system.box[0])
    return np.stack([local_packing(snapshot, system.box, system.radius) for snapshot in x])


def _by_chance(error: float, frames: int, replicas: int, particles: int) -> float:
    """The drift that a steady run reaches once in a thousand, allowing for an error that few frames have measured."""
    if frames < 2:  # then all that is known is that the particles of a frame are a sample
        return LEAST_ERRORS * math.sqrt(2 / (particles * replicas))
    errors = stdtrit(replicas * (frames - 1), 1 - RARE / 2) * math.sqrt(1 + 1 / frames)
    return max(float(errors), LEAST_ERRORS) * error


def drift(system: System, trajectory: xr.Dataset) -> dict[str, Estimate]:
    """How far the first frame lies from the later half, in units of the spread among particles; and chance's part.

    The error is that of one frame's mean over the replicas, as the later half fluctuates.
    """
    replicas, frames = trajectories.everything(trajectory)
    replicas = replicas[: max(min(PARTICLES // system.n_particles, 1024), 2)]
    late = frames[len(frames) // 2 :: max(len(frames) // FRAMES, 1)]
    if len(frames) < 2:
        return {}
    means, variances = [], []
    for frame in (0, *late):
        x = trajectories.read(trajectory, trajectories.Region(replicas, frames[frame : frame + 1])).x[:, 0]
        values = _observable(system, x)
        means.append(values.mean(1))
        variances.append(values.var())
    spread, later = math.sqrt(np.mean(variances[1:])) or float(np.std(means)) or 1.0, np.array(means[1:])
    # Each replica is compared with its own later self, so that slow differences between them do not hide a trend.
    noise = math.sqrt(later.var(0, ddof=1).mean() / len(replicas)) if len(later) > 1 else 0.0
    return {
        "drift": Estimate(float(abs(means[0].mean() - later.mean()) / spread), noise / spread),
        "drift_by_chance": Estimate(_by_chance(noise / spread, len(later), len(replicas), system.n_particles), 0.0),
    }
