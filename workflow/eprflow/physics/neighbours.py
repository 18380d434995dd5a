"""Neighbourhoods, which say which particles see each other: those within a radius, or those that bonds join.

All functions here work in any dimension and in tilted boxes. A particle that is absent is at NaN.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import cKDTree

from eprflow.physics.geometry import is_present, is_tilted, minimum_image, modulo, separations, sides_of, wrap
from eprflow.physics.state import Array, dot

Positions = Float[np.ndarray, "particle axis"]
Snapshots = Float[np.ndarray, "sample particle axis"]
Presence = Bool[np.ndarray, "sample particle"]
Table = Int[np.ndarray, "particle neighbour"]  # each particle's neighbours, padded with the particle's number
Tables = Int[np.ndarray, "sample particle neighbour"]

ALL_PAIRS = 128  # up to this many particles, filling a table from all pairs beats a k-d tree
FEW_TO_LIST = 12  # up to this many, so does listing the pairs of many snapshots
PACKING_REACH = 6  # radii, within which the local packing fraction is measured


class Pairs(NamedTuple):
    """Each pair of neighbours once. Particles are numbered through all snapshots."""

    first: Int[np.ndarray, " pair"]
    second: Int[np.ndarray, " pair"]
    apart: Float[np.ndarray, "pair axis"]  # from the first to the second


def _in_all_snapshots(
    first: np.ndarray, second: np.ndarray, x: Snapshots, present: Presence, periods: Array | None
) -> Pairs:
    """Repeat the same pairs in each snapshot in which both particles are present."""
    starts = x.shape[1] * np.arange(len(x))[:, None]
    first, second = starts + first, starts + second
    both = present.ravel()[first] & present.ravel()[second]
    return _with_separations(first[both], second[both], x, periods)


def _with_separations(first: np.ndarray, second: np.ndarray, x: Snapshots, periods: Array | None) -> Pairs:
    by_axis = x.reshape(-1, x.shape[-1]).T.copy()  # NumPy is slow along a short last axis, so that goes first in memory
    return Pairs(first, second, minimum_image((by_axis.take(second, 1) - by_axis.take(first, 1)).T, periods))


@dataclasses.dataclass(frozen=True)
class Within:
    """The neighbourhood of all particles within a distance."""

    reach: float

    def pairs(self, x: Snapshots, present: Presence, periods: Array | None) -> Pairs:
        """Return the pairs of present particles in each snapshot."""
        n = x.shape[1]
        if n <= FEW_TO_LIST:
            every = _in_all_snapshots(*np.triu_indices(n, 1), x, present, periods)
            close = dot(every.apart, every.apart) <= self.reach**2
            return Pairs(*(part[close] for part in every))
        # One search serves all snapshots, which lie out of each other's reach along an extra, bounded axis.
        numbers = np.flatnonzero(present)
        side_by_side = np.column_stack([x[present], 2 * self.reach * (numbers // n)])
        longer = None if periods is None else np.pad(periods, (0, 1))
        first, second = numbers[_close_pairs(side_by_side, longer, self.reach).T]
        return _with_separations(first, second, x, periods)


@dataclasses.dataclass(frozen=True, eq=False)
class Bonded:
    """The neighbourhood of the particles that bonds join, however far apart they are."""

    bonds: Int[np.ndarray, "bond end"]  # the places of the two particles along the axis `particle`

    def pairs(self, x: Snapshots, present: Presence, periods: Array | None) -> Pairs:
        """Return the pairs of present particles in each snapshot."""
        return _in_all_snapshots(self.bonds[:, 0], self.bonds[:, 1], x, present, periods)

    def table(self, n_particles: int) -> Table:
        """Return each particle's bonded neighbours."""
        particle, neighbour = np.concatenate([self.bonds, self.bonds[:, ::-1]]).T
        return _table(n_particles, particle, neighbour, width=4)


Neighbourhood = Within | Bonded


def _tree(x: Positions, periods: Array | None) -> cKDTree:
    """Return SciPy's k-d tree. It knows no tilted box."""
    return cKDTree(wrap(x, periods), boxsize=periods, balanced_tree=False)


def _close_pairs(x: Positions, periods: Array | None, distance: float) -> Int[np.ndarray, "pair end"]:
    if not is_tilted(periods):
        return _tree(x, periods).query_pairs(distance, output_type="ndarray")
    # Heights above the box's faces are periodic one by one, and close particles are close in each of them.
    sides = sides_of(periods)
    normals = np.linalg.inv(periods + np.diag(sides == 0))
    widths = 1 / np.linalg.norm(normals, axis=0)
    pairs = _tree(x @ normals * widths, widths * (sides > 0)).query_pairs(distance, p=np.inf, output_type="ndarray")
    apart = minimum_image(x[pairs[:, 1]] - x[pairs[:, 0]], periods)
    return pairs[dot(apart, apart) <= distance**2]


def closest(x: Positions, periods: Array | None, points: Positions, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances and the numbers of the `count` particles nearest to each point, on (point, count).

    A particle that is at the point itself comes first. All particles must be present.
    """
    ranks = np.arange(1, count + 1)
    if periods is None or not is_tilted(periods):
        return _tree(x, periods).query(wrap(points, periods), ranks)
    if len(x) <= ALL_PAIRS:
        distances = np.linalg.norm(minimum_image(x - points[:, None], periods), axis=-1)
        numbers = np.argsort(distances, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(distances, numbers, 1), numbers
    # Whatever the tilt, these images fill a rectangle of three times the sides, which has the points in its middle.
    sides = sides_of(periods)
    multiples = np.array(list(itertools.product(*(range(3 if side else 1) for side in sides))))
    images = modulo(wrap(x, periods) + (multiples @ periods)[:, None] + sides, 3 * periods) - sides
    distances, numbers = cKDTree(images.reshape(-1, x.shape[-1])).query(wrap(points, periods), ranks)
    return distances, numbers % len(x)


def _table(n_particles: int, particle: np.ndarray, neighbour: np.ndarray, width: int) -> Table:
    order = np.argsort(particle, kind="stable")
    return _filled(np.arange(n_particles), particle[order], neighbour[order], width)


def within(x: Positions, periods: Array | None, distance: float, width: int = 4) -> Table:
    """Return the table of all neighbours within `distance`.

    The table has `width` columns, or more in steps of four, so that compiled code meets few shapes.
    """
    return _table(len(x), *pairs_within(x, periods, distance), width)


def within_each(x: Snapshots, periods: Array | None, distance: float, width: int = 4) -> Tables:
    """Return the table of `within` for each of several snapshots."""
    samples, n, _ = x.shape
    if n > ALL_PAIRS:
        return stacked([within(snapshot, periods, distance, width) for snapshot in x])
    apart, real = separations(x, periods)
    row, other = np.divmod(np.flatnonzero(real & (dot(apart, apart) <= distance**2)), n)
    return _filled(np.tile(np.arange(n), samples), row, other, width).reshape(samples, n, -1)


def _filled(padding: np.ndarray, row: np.ndarray, other: np.ndarray, width: int) -> Table:
    """Return a table with each entry of `other` in its `row`. The entries must be sorted by row."""
    degree = np.bincount(row, minlength=len(padding))
    table = np.repeat(padding.astype(np.int32)[:, None], max(width, -(-degree.max() // 4) * 4), axis=1)
    table[row, np.arange(len(row)) - (np.cumsum(degree) - degree)[row]] = other
    return table


def stacked(tables: Sequence[Table]) -> Tables:
    """Stack the tables of several snapshots, padded to the width of the widest."""
    n, width = len(tables[0]), max(table.shape[1] for table in tables)
    whole = np.tile(np.arange(n, dtype=np.int32)[:, None], (len(tables), 1, width))
    for target, table in zip(whole, tables, strict=True):
        target[:, : table.shape[1]] = table
    return whole


def everyone(present: np.ndarray) -> Tables:
    """Return tables in which each present particle has all other present particles as its neighbours."""
    n = present.shape[1]
    particle = np.arange(n, dtype=np.int32)[:, None]
    others = ((particle + np.arange(1, max(n, 2))) % n).astype(np.int32)
    return np.where(present[:, :, None] & present[:, others], others, particle)


def pairs_within(x: Positions, periods: Array | None, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the two particles of each pair within `distance`, with each pair in both orders."""
    present = np.flatnonzero(is_present(x)).astype(np.int32)
    pairs = present[_close_pairs(x[present], periods, distance)]
    particle, neighbour = np.concatenate([pairs, pairs[:, ::-1]]).T
    return particle, neighbour


def nearest(x: Positions, periods: Array | None, count: int) -> Table:
    """Return the `count` nearest neighbours of each particle, or all others where there are fewer."""
    return closest(x, periods, x, min(count + 1, len(x)))[1][:, 1:].astype(np.int32)


def nearest_distances(x: Positions, periods: Array | None) -> np.ndarray:
    """Return the distance from each present particle to its nearest neighbour. A lone particle gives nothing."""
    x = x[is_present(x)]
    return closest(x, periods, x, 2)[0][:, 1] if len(x) > 1 else np.empty(0)


def local_packing(
    x: Positions, periods: Array | None, radius: float, radii: np.ndarray | None = None
) -> Float[np.ndarray, " particle"]:
    """Return the packing fraction φ within six radii of each particle, which counts itself too.

    Where `radii` are given, each particle counts by its own volume.
    """
    dimension, reach = x.shape[-1], PACKING_REACH * radius
    if radii is None and is_present(x).all() and not is_tilted(periods):  # counting needs no list of the pairs
        return (
            _tree(x, periods).query_ball_point(wrap(x, periods), reach, return_length=True) / PACKING_REACH**dimension
        )
    volume = np.ones(len(x)) if radii is None else (radii / radius) ** dimension
    particle, neighbour = pairs_within(x, periods, reach)
    covered = volume + np.bincount(particle, volume[neighbour], len(x))
    return np.where(is_present(x), covered / PACKING_REACH**dimension, np.nan)


def tiles(x: Positions, pieces: int, members: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yield compact groups of nearly equal size, by repeatedly cutting across the longest side."""
    members = np.arange(len(x)) if members is None else members
    if pieces == 1:
        yield members
        return
    points = x[members]
    cut = len(members) * (pieces // 2) // pieces
    members = members[np.argpartition(points[:, np.ptp(points, axis=0).argmax()], cut)]
    yield from tiles(x, pieces // 2, members[:cut])
    yield from tiles(x, pieces - pieces // 2, members[cut:])


def places_in_tiles(x: Positions, count: int) -> np.ndarray:
    """Number the particles within compact tiles of at most `count`. In the plane, equal numbers lie a tile apart."""
    places = np.empty(len(x), int)
    for tile in tiles(x, math.ceil(len(x) / count)):
        rows = np.array_split(tile[np.argsort(x[tile, 1], kind="stable")], math.isqrt(count))
        places[np.concatenate([row[np.argsort(x[row, 0], kind="stable")] for row in rows])] = np.arange(len(tile))
    return places
