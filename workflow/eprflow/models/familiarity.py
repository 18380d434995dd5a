"""A census of particles' surroundings, which tells whether a model meets states unlike those of its training."""

import numpy as np
import xarray as xr
from jaxtyping import Int

from eprflow.physics import neighbours
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

Census = Int[np.ndarray, "packing distance"]

PACKING_EDGES = np.arange(0.05, 1.4, 0.1)
DISTANCE_EDGES = np.array([1.4, 1.6, 1.7, 1.8, 1.9, 2.0, 2.2, 3.0])  # to the nearest neighbour, in radii
RARE = 0.001  # the emptiest bins, which together hold this share of the training particles, are unfamiliar
SAMPLE = 100_000  # particle-frames


def survey(system: System, trajectory: xr.Dataset, region: trajectories.Region) -> Census:
    """Count the particles in a sample of `region` by their local packing fraction and their nearest distance.

    The counts are zero without particles, and for an observed system, whose model is applied only to its trajectory.
    """
    census = np.zeros((len(PACKING_EDGES) + 1, len(DISTANCE_EDGES) + 1), int)
    if not system.has_particles or system.observed or system.n_particles == 1:
        return census
    sample = trajectories.thinned(region, max(SAMPLE // system.n_particles, 1))
    for block in trajectories.blocks(trajectory, sample):
        for x in trajectories.flat(trajectories.read(trajectory, block)).x:
            packing = neighbours.local_packing(x, system.periods, system.radius)
            distance = neighbours.nearest_distances(x, system.periods) / system.radius
            np.add.at(census, (np.digitize(packing, PACKING_EDGES), np.digitize(distance, DISTANCE_EDGES)), 1)
    return census


def unfamiliar_share(trained: Census, shown: Census) -> float:
    """Return the share of the particles in `shown` whose kind of surroundings training hardly ever met."""
    order = np.argsort(trained, axis=None, kind="stable")
    rare = order[np.cumsum(trained.ravel()[order]) <= RARE * trained.sum()]
    return float(shown.ravel()[rare].sum() / shown.sum())
