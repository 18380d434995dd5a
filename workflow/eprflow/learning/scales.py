"""The size of v in an observed system, which no formula gives. It only sets the scale of a network's output."""

import math

import numpy as np
import xarray as xr

from eprflow.estimators import choice
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

SAMPLE = 200_000  # particle-frames
SIGNAL = 0.1  # the least share of what is observed that is taken for v; the rest may be noise


def _root_mean(products: np.ndarray) -> float:
    usable = products[np.isfinite(products)]
    return math.sqrt(max(float(usable.mean()), 0)) if usable.size else 0.0


def measured(trajectory: xr.Dataset, region: Region) -> xr.Dataset:
    """The trajectory with the attribute `speeds`, if its system needs them."""
    system = trajectories.system_of(trajectory)
    if not system.observed:
        return trajectory
    evidence, ahead = choice.estimator_for(system), min(2, len(region.frames) - 1)
    starts = Region(region.replicas, region.frames[: len(region.frames) - ahead])
    starts = trajectories.thinned(starts, max(SAMPLE // system.n_particles, 1))
    now, then = (evidence.observations(system, trajectory, starts.later(n)).observed for n in (0, ahead // 2))
    speeds = []
    for block in system.learned_variables:
        # What lasts from one frame to the next is no noise.
        whole, lasting = (_root_mean(now[block.name] * other[block.name]) for other in (now, then))
        diffusive = float(np.mean(block.diffusion)) / (system.radius if block.name == "x" else block.probe_length)
        speeds.append(max(SIGNAL * whole, lasting / 2) or diffusive)
    return trajectory.assign_attrs(speeds=speeds)
