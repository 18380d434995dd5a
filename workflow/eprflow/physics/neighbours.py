"""Who is near whom in one snapshot, from a k-d tree."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from eprflow.physics.state import Array, wrap

Positions = Float[np.ndarray, "particle axis"]
Table = Int[np.ndarray, "particle neighbour"]


def tree(x: Positions, box: Array | None) -> cKDTree:
    return cKDTree(wrap(x, box), boxsize=box, balanced_tree=False)


def within(x: Positions, box: Array | None, distance: float, width: int = 4) -> Table:
    """All neighbours within `distance`. Short rows are padded with the particle's own index.

    The table has `width` columns, or more in steps of four, so that compiled code meets few shapes.
    """
    pairs = tree(x, box).query_pairs(distance, output_type="ndarray").astype(np.int32)
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    order = np.argsort(own, kind="stable")
    own, other = own[order], other[order]
    degree = np.bincount(own, minlength=len(x))
    table = np.repeat(np.arange(len(x), dtype=np.int32)[:, None], max(width, -(-degree.max() // 4) * 4), axis=1)
    table[own, np.arange(len(own)) - (np.cumsum(degree) - degree)[own]] = other
    return table


def nearest(x: Positions, box: Array | None, count: int) -> Table:
    """The `count` nearest neighbours of each particle, or all others where there are fewer."""
    ranks = np.arange(2, min(count + 1, len(x)) + 1)
    return tree(x, box).query(wrap(x, box), ranks)[1].astype(np.int32)


def local_packing(x: Positions, box: Array | None, radius: float) -> Float[np.ndarray, " particle"]:
    """Local φ: the number of particles within six radii, the central one included, over 36."""
    return tree(x, box).query_ball_point(wrap(x, box), 6 * radius, return_length=True) / 36
