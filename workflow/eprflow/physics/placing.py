"""The positions from which a simulation starts."""

import math

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import ball_volume
from eprflow.physics.systems.base import System

BLOB_FROM = 0.2499  # the packing fraction from which on a Gaussian blob nucleates the dense phase
SPACING = 2.3  # in radii: lattice sites this far apart are beyond the range of the steep forces
LONGEST_LINK = 3  # in lattice spacings: a chain starts with no bond that is longer
SPARE_SITES = 200  # per particle: no more sites than this are needed to scatter chains through a dilute box
NO_ROOM = "the walls and obstacles leave no room for the particles: lower system.phi"


def _lattice(sides: np.ndarray, n: int, winding: bool = False) -> np.ndarray:
    """Return n sites in staggered rows. With `winding`, consecutive sites are always neighbours."""
    row, coordinates = np.arange(n), []
    for axis, side in enumerate(sides[:-1]):
        later = sides[axis + 1 :]
        count = math.ceil(((row[-1] + 1) * side ** len(later) / later.prod()) ** (1 / (len(later) + 1)))
        row, place = np.divmod(row, count)
        if winding:
            place = np.where(row % 2, count - 1 - place, place)
        coordinates.append((place + row % 2 / 2) / count)
    return np.stack([*coordinates, row / (row[-1] + 1)], -1) * sides


def _sides(system: System, spacing: float) -> np.ndarray:
    """Return the sides of the box, or in open space those of a cube that holds the particles at this spacing."""
    across = math.ceil(system.n_particles ** (1 / system.dimension))
    return np.asarray(system.box or [spacing * across] * system.dimension)


def _clear_of_walls(system: System, sites: np.ndarray) -> np.ndarray:
    if not system.geometry.has_walls:
        return sites
    return sites[system.geometry.to_walls(sites).distance.min(-1) >= system.largest_radius]


def _growing_counts(fewest: float) -> np.ndarray:
    return np.unique(np.geomspace(fewest, 20 * fewest + 100, 100).astype(int))


def anywhere(system: System, may_overlap: bool, rng: np.random.Generator) -> np.ndarray:
    """Return positions in a periodic box, or about the origin of open space."""
    n, sides = system.n_particles, _sides(system, SPACING * system.largest_radius)
    if not may_overlap:
        x = _lattice(sides, n)
    elif system.box and n * ball_volume(system.radius, system.dimension) >= BLOB_FROM * sides.prod():
        x = sides / 2 + sides / 4 * rng.standard_normal((n, system.dimension))
    else:
        x = sides * rng.random((n, system.dimension))
    return x % sides if system.box else x - sides / 2


def spread_out(system: System, rng: np.random.Generator) -> np.ndarray:
    """Return random sites of the widest lattice that has enough sites clear of the walls."""
    if system.box is None:
        return rng.permutation(anywhere(system, False, rng))
    for count in _growing_counts(system.n_particles):
        sites = _clear_of_walls(system, _lattice(np.asarray(system.box), count))
        if len(sites) >= system.n_particles:
            return rng.permutation(sites)[: system.n_particles]
    raise EprflowError(NO_ROOM)


def in_chains(system: System, length: int, rest_length: float, rng: np.random.Generator) -> np.ndarray:
    """Return chain after chain, each on a random stretch of a path that winds through a lattice."""
    n, spacing = system.n_particles, max(rest_length, SPACING * system.largest_radius)
    sides = _sides(system, spacing)
    fitting = np.floor(sides / spacing).prod()
    for count in _growing_counts(np.clip(fitting, n, SPARE_SITES * n)):
        path = _clear_of_walls(system, _lattice(sides, count, winding=True))
        links = np.linalg.norm(np.diff(path, axis=0), axis=-1) / (sides.prod() / count) ** (1 / system.dimension)
        stretches = np.split(path, 1 + np.flatnonzero(links > LONGEST_LINK))
        beads = np.concatenate([stretch[: len(stretch) - len(stretch) % length] for stretch in stretches])
        if len(beads) >= n:
            x = np.concatenate(rng.permutation(beads.reshape(-1, length, system.dimension))[: n // length])
            return x if system.box else x - x.mean(0)
    raise EprflowError(NO_ROOM)
