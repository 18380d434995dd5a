"""Sums over each particle's neighbours, in shells of distance. They work in any dimension."""

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float

from eprflow.physics import neighbours

NEIGHBOURS = 8  # within the outermost shell, on average
SEARCHED = 24  # the nearest ones, among which those are looked for
RADII = 10
CLOSEST = 0.002  # the share of the pairs that lie within the first radius
CONTACTS_FIRST = 0.7  # the power of the share of the pairs in which the radii are spaced; below 1 it favours close ones
EVENNESS = 0.5  # the weight of an even spacing beside that
ALL_PAIRS = 12  # particles, up to which going through all pairs beats a tree


def shell_radii(snapshots: list[np.ndarray], periods: np.ndarray) -> Float[np.ndarray, " shell"]:
    """Radii that suit these snapshots, each on (particle, axis). There are none if no two particles ever meet."""
    searched = [np.empty(0)]
    for x in snapshots:
        if len(x) > 1:
            tree = neighbours.tree(x, periods)
            searched.append(tree.query(tree.data, range(2, min(SEARCHED + 1, len(x)) + 1))[0].ravel())
    nearest = np.sort(np.concatenate(searched))[: NEIGHBOURS * sum(map(len, snapshots))]
    shares = np.linspace(0, 1, 400)
    distances = np.quantile(nearest[nearest > 0], CLOSEST + (1 - CLOSEST) * shares) if nearest.any() else 0 * shares
    if not np.ptp(distances):
        return np.empty(0)
    progress = shares**CONTACTS_FIRST + EVENNESS * (distances - distances[0]) / np.ptp(distances)
    return np.unique(np.interp(np.linspace(0, progress[-1], RADII), progress, distances))


def close_pairs(
    x: Float[np.ndarray, "frame site axis"], present: Bool[np.ndarray, "frame site"], periods: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "axis pair"]]:
    """Each pair within `reach` once: its two sites, numbered through all frames, and the vector to the second."""
    frames, sites, dimension = x.shape
    if sites <= ALL_PAIRS:
        first, second = (sites * np.arange(frames)[:, None] + end for end in np.triu_indices(sites, 1))
        both = present.ravel()[first] & present.ravel()[second]
        first, second = first[both], second[both]
    else:
        numbers = np.flatnonzero(present)
        side_by_side = np.column_stack([x[present], 2 * reach * (numbers // sites)])
        first, second = numbers[
            neighbours.tree(side_by_side, np.append(periods, 0)).query_pairs(reach, output_type="ndarray").T
        ]
    apart = np.empty((dimension, len(first)))
    for axis, (along, period) in enumerate(zip(x.reshape(-1, dimension).T.copy(), periods, strict=True)):
        apart[axis] = along[second] - along[first]
        if period:
            apart[axis] -= period * np.round(apart[axis] / period)
    if sites <= ALL_PAIRS:
        close = (apart**2).sum(0) <= reach**2
        return first[close], second[close], apart[:, close]
    return first, second, apart


class Shells:
    """The neighbours of all sites in some frames.

    A neighbour belongs in part to the shell on either side of it, and fades out towards the last radius. So every
    sum is continuous in the positions. Each pair is two links, and n is the direction from a link's site to its
    neighbour. Sites are numbered through all frames.
    """

    def __init__(self, x: np.ndarray, present: np.ndarray, periods: np.ndarray, radii: np.ndarray) -> None:
        first, second, apart = close_pairs(x, present, periods, radii[-1])
        self.sites, shells = present.size, len(radii) - 1
        self.site, self.neighbour = np.concatenate([first, second]), np.concatenate([second, first])
        distance = np.sqrt(np.einsum("ap,ap->p", apart, apart))
        unit = np.float32(apart / np.where(distance > 0, distance, 1))
        self.unit = np.concatenate([unit, -unit], 1)

        place = np.interp(distance, radii, np.arange(len(radii)))
        inner = np.minimum(place.astype(np.int32), shells - 1)
        outer = np.minimum(inner + 1, shells - 1)
        beyond = np.float32(place - inner)
        shares = np.stack([1 - beyond, np.where(outer > inner, beyond, 0)], -1)
        rows = np.int32(self.site[:, None] * shells) + np.tile(np.stack([inner, outer], -1), (2, 1))
        entries = np.tile(shares.ravel(), 2), rows.ravel(), np.arange(0, rows.size + 1, 2, dtype=np.int32)
        self._adding = scipy.sparse.csc_array(entries, shape=(self.sites * shells, len(self.site)))

    def at_both_ends(self, vectors: Float[np.ndarray, "site axis"]) -> tuple[np.ndarray, np.ndarray]:
        """The vector of each link's site, and that of its neighbour, on (axis, link)."""
        by_axis = np.ascontiguousarray(vectors.T, np.float32)
        at_site = by_axis.take(self.site, 1)
        return at_site, np.roll(at_site, len(self.site) // 2, 1)

    def summed(self, vectors: Float[np.ndarray, "axis link"]) -> Float[np.ndarray, "axis site shell"]:
        return np.stack([self._adding @ component for component in vectors]).reshape(len(vectors), self.sites, -1)

    def along(self, vectors: Float[np.ndarray, "axis link"]) -> Float[np.ndarray, "axis link"]:
        """The part of each vector u that lies along its link, n (n·u)."""
        return self.unit * np.einsum("al,al->l", self.unit, vectors)
