"""Measuring whether a trajectory is still relaxing, from its positions alone."""

import math

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from eprflow.estimates import Estimate, Rows
from eprflow.estimators.sampling import group_labels
from eprflow.physics.geometry import fractional
from eprflow.physics.neighbours import local_packing
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

FRAMES, MOST_PARTICLES, MOST_REPLICAS = 32, 200_000, 1024  # the size of the sample
RARE = 1e-3  # the chance that a steady run counts as drifting
LEAST_ERRORS = 4  # standard errors that a drift must exceed in any case
ENOUGH_FRAMES = 24  # to measure the correlation between frames
SLIGHT = 0.3  # a correlation between frames that does no harm


def _structure(system: System, x: np.ndarray) -> np.ndarray:
    """Return a quantity on (sample, particle) that relaxes slowly."""
    if system.box is None:
        return np.linalg.norm(x, axis=-1)
    if system.geometry.has_walls:  # particles gather at walls more slowly than anything else happens
        return system.geometry.to_walls(x).distance.min(-1)
    if system.n_particles == 1:
        return np.cos(2 * np.pi * fractional(x, system.periods)[..., 0])
    return np.stack([local_packing(snapshot, system.periods, system.radius) for snapshot in x])


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Give absent particles the values of those that are present, in turn."""
    fillers = np.stack([np.resize(row[~np.isnan(row)], len(row)) for row in values])
    return np.where(np.isnan(values), fillers, values)


def _molecule_size(system: System) -> float:
    """Return the size of the bonded molecule that an average particle belongs to."""
    if system.bonds is None:
        return 1.0
    anywhere = np.zeros((1, system.n_particles, system.dimension))
    labels = group_labels(system, anywhere, np.ones(anywhere.shape[:-1], bool), reach=0)
    return float(np.bincount(labels)[labels].mean())


def _drift_by_chance(later: np.ndarray, over_frames: float, over_particles: float) -> float:
    """Return the drift that a steady run rarely reaches, from the later means and two estimates of the error.

    A window that is shorter than the fluctuations understates the error over frames, but not that over particles.
    """
    frames, replicas = later.shape
    if frames < 2:
        return LEAST_ERRORS * over_particles
    students_t = float(stdtrit(replicas * (frames - 1), 1 - RARE / 2)) * math.sqrt(1 + 1 / frames)
    by_frames = max(students_t, LEAST_ERRORS) * over_frames
    # Independent means differ as much between neighbouring frames as they do overall.
    look_independent = np.mean(np.diff(later, axis=0) ** 2) > 2 * (1 - SLIGHT) * later.var(0, ddof=1).mean()
    are_enough = later.size - replicas >= ENOUGH_FRAMES
    return by_frames if are_enough and look_independent else max(by_frames, LEAST_ERRORS * over_particles)


def drift(system: System, trajectory: xr.Dataset) -> Rows:
    """Measure how far the structure of the first frame lies from that of the later half.

    The structure is the mean distance from the trap's centre or from the walls, or else the mean local packing.

    Returns
    -------
    `drift`, and the `drift_by_chance` that a steady run exceeds about once in a thousand. Both are in units of the
    quantity's spread among particles. There are no rows if the frames are too few.
    """
    replicas, frames = trajectories.everything(trajectory)
    if len(frames) < 2:
        return {}
    replicas = replicas[: max(min(MOST_PARTICLES // system.n_particles, MOST_REPLICAS), 2)]
    late_frames = frames[len(frames) // 2 :: max(len(frames) // FRAMES, 1)]
    means, variances, changes = [], [], 0.0
    for frame in (0, *late_frames):
        x = trajectories.read(trajectory, trajectories.Region(replicas, frames[frame : frame + 1])).x[:, 0]
        values = _structure(system, x)
        if np.isnan(values).all(1).any():  # nothing was tracked in this frame
            if not frame:
                return {}
            continue
        values = _with_gaps_filled(values)
        means.append(values.mean(1))
        variances.append(values.var())
        changes += values / len(late_frames) if frame else -values
    if len(means) < 2:
        return {}
    spread, later = math.sqrt(np.mean(variances[1:])) or float(np.std(means)) or 1.0, np.array(means[1:])
    # Each replica is compared with its own later frames, so that slow differences between replicas hide no trend.
    over_frames = math.sqrt(later.var(0, ddof=1).mean() / len(replicas)) if len(later) > 1 else 0.0
    # Bonded particles change together, so only the molecules count as independent.
    over_particles = float(np.std(changes)) / math.sqrt(np.size(changes) / _molecule_size(system))
    return {
        "drift": Estimate(float(abs(means[0].mean() - later.mean()) / spread), over_frames / spread),
        "drift_by_chance": Estimate(_drift_by_chance(later, over_frames, over_particles) / spread, 0.0),
    }
