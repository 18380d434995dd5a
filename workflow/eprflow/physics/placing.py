"""Where discs start."""

import math

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry

BLOB_FROM = 0.2499  # the packing fraction from which on a blob nucleates the cluster


def _lattice(sides: np.ndarray, n: int) -> np.ndarray:
    columns = math.ceil(math.sqrt(n * sides[0] / sides[1]))
    row, column = np.divmod(np.arange(n), columns)
    return np.stack([(column + row % 2 / 2) / columns, row / (row[-1] + 1)], -1) * sides


def anywhere(geometry: Geometry, n: int, radius: float, may_overlap: bool, rng: np.random.Generator) -> np.ndarray:
    """In a periodic box, or about the origin of open space."""
    sides = np.asarray(geometry.box or [2.3 * radius * math.ceil(math.sqrt(n))] * 2)
    if not may_overlap:
        x = _lattice(sides, n)
    elif geometry.box and n * math.pi * radius**2 >= BLOB_FROM * sides.prod():
        x = sides / 2 + sides / 4 * rng.standard_normal((n, 2))
    else:
        x = sides * rng.random((n, 2))
    return x % sides if geometry.box else x - sides / 2


def spread_out(geometry: Geometry, n: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    """On sites drawn from the widest lattice that has enough of them clear of the walls."""
    if geometry.box is None:
        return rng.permutation(anywhere(geometry, n, radius, False, rng))
    for count in np.unique(np.geomspace(n, 20 * n + 100, 100).astype(int)):
        sites = _lattice(np.asarray(geometry.box), count)
        if geometry.has_walls:
            sites = sites[geometry.to_walls(sites).distance.min(-1) >= radius]
        if len(sites) >= n:
            return rng.permutation(sites)[:n]
    raise EprflowError("the walls and obstacles leave no room for the particles: lower system.phi")
