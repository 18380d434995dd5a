"""Who is near whom, from a k-d tree."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from eprflow.physics.geometry import is_present, separations, wrap
from eprflow.physics.state import Array, dot

Positions = Float[np.ndarray, "particle axis"]
Snapshots = Float[np.ndarray, "sample particle axis"]
Table = Int[np.ndarray, "particle neighbour"]
Tables = Int[np.ndarray, "sample particle neighbour"]

ALL_PAIRS = 128  # up to this many particles, going through all pairs beats a tree


def tree(x: Positions, periods: Array | None) -> cKDTree:
    return cKDTree(wrap(x, periods), boxsize=periods, balanced_tree=False)


def within(x: Positions, periods: Array | None, distance: float, width: int = 4) -> Table:
    """All neighbours within `distance`. Short rows are padded with the particle's own index.

    The table has `width` columns, or more in steps of four, so that compiled code meets few shapes.
    """
    own, other = pairs_within(x, periods, distance)
    order = np.argsort(own, kind="stable")
    return _filled(np.arange(len(x)), own[order], other[order], width)


def within_each(x: Snapshots, periods: Array | None, distance: float, width: int = 4) -> Tables:
    """`within`, for several snapshots."""
    samples, n, _ = x.shape
    if n > ALL_PAIRS:
        return stacked([within(own, periods, distance, width) for own in x])
    apart, real = separations(x, periods)
    row, other = np.divmod(np.flatnonzero(real & (dot(apart, apart) <= distance**2)), n)
    return _filled(np.tile(np.arange(n), samples), row, other, width).reshape(samples, n, -1)


def _filled(padding: np.ndarray, row: np.ndarray, other: np.ndarray, width: int) -> Table:
    """A table with each `other` in its `row`. They come in the order of the rows."""
    degree = np.bincount(row, minlength=len(padding))
    table = np.repeat(padding.astype(np.int32)[:, None], max(width, -(-degree.max() // 4) * 4), axis=1)
    table[row, np.arange(len(row)) - (np.cumsum(degree) - degree)[row]] = other
    return table


def stacked(tables: Sequence[Table]) -> Tables:
    """Padded to the widest."""
    n, width = len(tables[0]), max(table.shape[1] for table in tables)
    whole = np.tile(np.arange(n, dtype=np.int32)[:, None], (len(tables), 1, width))
    for target, table in zip(whole, tables, strict=True):
        target[:, : table.shape[1]] = table
    return whole


def everyone(present: np.ndarray) -> Tables:
    """Tables of all the others that are present."""
    own = np.arange(present.shape[1], dtype=np.int32)[:, None]
    others = ((own + np.arange(1, max(len(own), 2))) % len(own)).astype(np.int32)
    return np.where(present[:, :, None] & present[:, others], others, own)


def pairs_within(x: Positions, periods: Array | None, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the two particles of each pair within `distance`, with each pair in both orders."""
    present = np.flatnonzero(is_present(x)).astype(np.int32)
    pairs = present[tree(x[present], periods).query_pairs(distance, output_type="ndarray")]
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    return own, other


def nearest(x: Positions, periods: Array | None, count: int) -> Table:
    """The `count` nearest neighbours of each particle, or all others where there are fewer."""
    ranks = np.arange(2, min(count + 1, len(x)) + 1)
    return tree(x, periods).query(wrap(x, periods), ranks)[1].astype(np.int32)


def nearest_distances(x: Positions, periods: Array | None) -> np.ndarray:
    """From each particle that is present to its nearest neighbour; none if there are not two."""
    x = x[is_present(x)]
    return tree(x, periods).query(wrap(x, periods), [2])[0][:, 0] if len(x) > 1 else np.empty(0)


def local_packing(
    x: Positions, periods: Array | None, radius: float, radii: np.ndarray | None = None
) -> Float[np.ndarray, " particle"]:
    """Local φ: the number of particles within six radii, the central one included, over 36.

    With each one's own `radii`, they count by their area.
    """
    if not (present := is_present(x)).all():
        packing = np.full(len(x), np.nan)
        packing[present] = local_packing(x[present], periods, radius, None if radii is None else radii[present])
        return packing
    if radii is None:
        return tree(x, periods).query_ball_point(wrap(x, periods), 6 * radius, return_length=True) / 36
    own, other = pairs_within(x, periods, 6 * radius)
    area = (radii / radius) ** 2
    return (area + np.bincount(own, area[other], len(x))) / 36


def tiles(x: Positions, pieces: int, members: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Compact groups of nearly equal size, by cutting across the longer side again and again."""
    members = np.arange(len(x)) if members is None else members
    if pieces == 1:
        yield members
        return
    own = x[members]
    cut = len(members) * (pieces // 2) // pieces
    members = members[np.argpartition(own[:, np.ptp(own, axis=0).argmax()], cut)]
    yield from tiles(x, pieces // 2, members[:cut])
    yield from tiles(x, pieces - pieces // 2, members[cut:])


def places_in_tiles(x: Positions, count: int) -> np.ndarray:
    """Each particle's number within a compact tile of at most `count`. Like numbers lie about a tile apart."""
    places = np.empty(len(x), int)
    for tile in tiles(x, math.ceil(len(x) / count)):
        rows = np.array_split(tile[np.argsort(x[tile, 1], kind="stable")], math.isqrt(count))
        places[np.concatenate([row[np.argsort(x[row, 0], kind="stable")] for row in rows])] = np.arange(len(tile))
    return places
