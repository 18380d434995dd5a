"""Whether a trajectory is still relaxing, from its geometry alone."""

import math

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from eprflow.estimates import Estimate
from eprflow.physics.neighbours import local_packing
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

FRAMES, PARTICLES = 32, 200_000  # frames looked at, and particles in each at most
LEAST_ERRORS, RARE = 4, 1e-3
ENOUGH_FRAMES, SLIGHT = 24, 0.3  # to measure a correlation between frames; and one that does no harm


def _observable(system: System, x: np.ndarray) -> np.ndarray:
    """A slow structural quantity on (sample, particle)."""
    if system.box is None:
        return np.linalg.norm(x, axis=-1)
    if system.geometry.has_walls:  # gathering at them is the slowest change
        return system.geometry.to_walls(x).distance.min(-1)
    if system.n_particles == 1:
        return np.cos(2 * np.pi * x[..., 0] / system.box[0])
    return np.stack([local_packing(snapshot, system.periods, system.radius) for snapshot in x])


def _as_others(values: np.ndarray) -> np.ndarray:
    """Stand-ins for absent particles: the values of those that are present, in turn."""
    return np.stack([np.resize(own[~np.isnan(own)], len(own)) for own in values])


def _looks_independent(later: np.ndarray) -> bool:
    """Whether means on (frame, replica) are many, and differ as much from frame to frame as over all frames."""
    if later.size - later.shape[1] < ENOUGH_FRAMES:
        return False
    return bool(np.mean(np.diff(later, axis=0) ** 2) > 2 * (1 - SLIGHT) * later.var(0, ddof=1).mean())


def _by_chance(later: np.ndarray, error: float, changes: np.ndarray) -> float:
    """The drift that a steady run reaches about once in a thousand.

    A window that is short beside the fluctuations understates the `error`. The particles' own `changes` do not.
    """
    frames, replicas = later.shape
    over_particles = LEAST_ERRORS * float(changes.std()) / math.sqrt(changes.size)
    if frames < 2:
        return over_particles
    errors = max(float(stdtrit(replicas * (frames - 1), 1 - RARE / 2)) * math.sqrt(1 + 1 / frames), LEAST_ERRORS)
    return errors * error if _looks_independent(later) else max(errors * error, over_particles)


def drift(system: System, trajectory: xr.Dataset) -> dict[str, Estimate]:
    """How far the first frame lies from the later half, in units of the spread among particles; and chance's part.

    The error is that of one frame's mean over the replicas, as the later half fluctuates.
    """
    replicas, frames = trajectories.everything(trajectory)
    replicas = replicas[: max(min(PARTICLES // system.n_particles, 1024), 2)]
    late = frames[len(frames) // 2 :: max(len(frames) // FRAMES, 1)]
    if len(frames) < 2:
        return {}
    means, variances, changes = [], [], 0.0
    for frame in (0, *late):
        x = trajectories.read(trajectory, trajectories.Region(replicas, frames[frame : frame + 1])).x[:, 0]
        values = _observable(system, x)
        if np.isnan(values).all(1).any():  # a frame in which nothing was tracked
            if not frame:
                return {}
            continue
        values = np.where(np.isnan(values), _as_others(values), values)
        means.append(values.mean(1))
        variances.append(values.var())
        changes += values / len(late) if frame else -values
    if len(means) < 2:
        return {}
    spread, later = math.sqrt(np.mean(variances[1:])) or float(np.std(means)) or 1.0, np.array(means[1:])
    # Each replica is compared with its own later self, so that slow differences between them do not hide a trend.
    noise = math.sqrt(later.var(0, ddof=1).mean() / len(replicas)) if len(later) > 1 else 0.0
    return {
        "drift": Estimate(float(abs(means[0].mean() - later.mean()) / spread), noise / spread),
        "drift_by_chance": Estimate(_by_chance(later, noise, np.asarray(changes)) / spread, 0.0),
    }
