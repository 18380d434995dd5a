"""Sums over each particle's neighbours, bonds and walls, in shells of distance. They work in any dimension.

A neighbour belongs in part to the shell on either side of it, and fades out towards the last radius. So every sum is
continuous in the positions. The radii are quantiles of the distances in a sample, so no particle size need be known.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components

from eprflow.physics.geometry import Geometry, is_present
from eprflow.physics.neighbours import Bonded, Pairs, Snapshots, closest
from eprflow.physics.state import Array

NEIGHBOURS = 8  # the mean number within the outermost shell in the plane; each further dimension adds as many
SEARCHED = 3  # the factor by which a particle in a dense region may have more
RADII = 10
CLOSEST = 0.002  # the share of the pairs that lie within the first radius
CONTACTS_FIRST = 0.7  # radii are evenly spaced in this power of the share of the pairs, which favours close pairs
EVENNESS = 0.5  # the weight of an even spacing in distance, beside the spacing in that power
BOND_SHARES = (0.002, 0.03, 0.2, 0.5, 0.8, 0.97, 0.998)  # of the bonds, that are shorter than each radius
WALL_SHARES = (0.01, 0.15, 0.4, 0.65, 0.85, 1.0)  # of the particles near a wall, that lie within each radius
FEWEST_AT_WALLS = 30  # particles in the sample

Radii = Float[np.ndarray, " radius"]
OnLinks = Float[np.ndarray, "axis link"]
ByShell = Float[np.ndarray, "axis site shell"]
NO_RADII: Radii = np.empty(0)


def neighbour_radii(snapshots: Snapshots, periods: Array | None, longest: float) -> Radii:
    """Return radii up to `longest` that suit these snapshots. There are none if no two particles are seen so close."""
    neighbours = NEIGHBOURS * max(snapshots.shape[-1] - 1, 1)
    searched = [np.empty(0)]
    for x in snapshots:
        x = x[is_present(x)]
        if len(x) > 1:
            distances, _ = closest(x, periods, x, min(SEARCHED * neighbours + 1, len(x)))
            searched.append(distances[:, 1:].ravel())
    nearest = np.sort(np.concatenate(searched))[: neighbours * is_present(snapshots).sum()]
    nearest = nearest[(nearest > 0) & (nearest <= longest)]
    if not nearest.size:
        return NO_RADII
    shares = np.linspace(0, 1, 400)
    distances = np.quantile(nearest, CLOSEST + (1 - CLOSEST) * shares)
    if not np.ptp(distances):
        return NO_RADII
    progress = shares**CONTACTS_FIRST + EVENNESS * (distances - distances[0]) / np.ptp(distances)
    return np.unique(np.interp(np.linspace(0, progress[-1], RADII), progress, distances))


def bond_radii(bonded: Bonded, snapshots: Snapshots, periods: Array | None) -> Radii:
    """Return radii that span the lengths of the bonds. There are none if no bond is ever seen whole."""
    lengths = np.linalg.norm(bonded.pairs(snapshots, is_present(snapshots), periods).apart, axis=-1)
    if not lengths.any():
        return NO_RADII
    radii = np.unique(np.quantile(lengths, BOND_SHARES))
    return radii if len(radii) > 1 else np.array([0, lengths.max()])


def wall_radii(geometry: Geometry, x: Float[np.ndarray, "site axis"], reach: float, longest: float) -> Radii:
    """Return radii that suit these positions. There are none if hardly any particle comes within `reach` of a wall.

    No shell extends further than `longest` from the centre of an obstacle.
    """
    reach = min([reach, *(longest - radius for *_, radius in geometry.obstacles)])
    distances = geometry.to_walls(x).distance.min(-1)
    near = distances[distances < reach]
    radii = np.unique(np.quantile(near, WALL_SHARES)) if len(near) >= FEWEST_AT_WALLS else NO_RADII
    return radii if len(radii) > 1 else NO_RADII


def adjacency(sites: int, first: np.ndarray, second: np.ndarray) -> scipy.sparse.csr_array:
    """Return the symmetric matrix that is true for these pairs, and for each site with itself."""
    one_way = scipy.sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(sites, sites))
    return one_way + one_way.T + scipy.sparse.eye_array(sites, dtype=bool, format="csr")


class Molecules:
    """The sets of particles that chains of bonds join. A large molecule is cut into pieces of consecutive particles."""

    def __init__(self, bonded: Bonded, sites: int, longest_piece: int) -> None:
        _, molecules = connected_components(adjacency(sites, *bonded.bonds.T))
        self._order = np.argsort(molecules, kind="stable")
        firsts = molecules[self._order].searchsorted(molecules[self._order])
        self._starts = np.flatnonzero((np.arange(sites) - firsts) % longest_piece == 0)
        self.anchors = self._order[firsts[self._starts]]  # for each piece, the first particle of its whole molecule

    def summed(self, values: Float[np.ndarray, "... site"]) -> Float[np.ndarray, "... piece"]:
        return np.add.reduceat(values[..., self._order], self._starts, axis=-1)


class Links:
    """The pairs of a neighbourhood, each as two links: one from either particle to the other.

    Sites are numbered through all frames. The unit vector n points from a link's site to its neighbour.
    """

    def __init__(self, pairs: Pairs, sites: int, radii: Radii) -> None:
        self.sites, shells = sites, len(radii) - 1
        self.site = np.concatenate([pairs.first, pairs.second])
        self.neighbour = np.concatenate([pairs.second, pairs.first])
        apart = np.ascontiguousarray(pairs.apart.T)
        self._distance = np.sqrt(np.einsum("ap,ap->p", apart, apart))
        unit = np.float32(apart / np.where(self._distance > 0, self._distance, 1))
        self.unit = np.concatenate([unit, -unit], 1)

        place = np.interp(self._distance, radii, np.arange(len(radii)))
        inner = np.minimum(place.astype(np.int32), shells - 1)
        outer = np.minimum(inner + 1, shells - 1)
        beyond = np.float32(place - inner)
        shares = np.stack([1 - beyond, np.where(outer > inner, beyond, 0)], -1)
        rows = np.int32(self.site[:, None] * shells) + np.tile(np.stack([inner, outer], -1), (2, 1))
        entries = np.tile(shares.ravel(), 2), rows.ravel(), np.arange(0, rows.size + 1, 2, dtype=np.int32)
        self._into_shells = scipy.sparse.csc_array(entries, shape=(sites * shells, len(self.site)))

    @property
    def lengths(self) -> Float[np.ndarray, " link"]:
        return np.tile(self._distance, 2)

    @property
    def sense(self) -> Float[np.ndarray, " link"]:
        """It is 1 from the first particle of a pair to the second, and −1 back. That tells a chain's head and tail."""
        return np.repeat(np.array([1, -1], np.float32), len(self._distance))

    def at_both_ends(self, vectors: Float[np.ndarray, "site axis"]) -> tuple[OnLinks, OnLinks]:
        """Return the vector of each link's site, and the vector of its neighbour."""
        at_site = np.ascontiguousarray(vectors.T, np.float32).take(self.site, 1)
        return at_site, np.roll(at_site, len(self.site) // 2, 1)

    def along(self, vectors: OnLinks) -> OnLinks:
        """Return n (n·u), the part of each vector u that lies along its link."""
        return self.unit * np.einsum("al,al->l", self.unit, vectors)

    def by_shell(self, *vectors: OnLinks) -> ByShell:
        """Sum each of `vectors` over the links of each site in each shell, and return the sums side by side."""
        sums = [np.stack([self._into_shells @ component for component in each]) for each in vectors]
        return np.concatenate([each.reshape(len(each), self.sites, -1) for each in sums], -1)

    def totals(self, *vectors: OnLinks) -> Float[np.ndarray, "axis site vector"]:
        """Sum each of `vectors` over all links of each site, however long."""
        sums = [[np.bincount(self.site, component, self.sites) for component in each] for each in vectors]
        return np.stack(sums, -1, dtype=np.float32)


class WallShells:
    """The walls and obstacles near each site."""

    def __init__(self, geometry: Geometry, x: Float[np.ndarray, "site axis"], radii: Radii) -> None:
        distances, normals = geometry.to_walls(x)
        place = np.asarray(np.interp(distances, radii, np.arange(len(radii))))
        self.shares = np.maximum(1 - np.abs(place[..., None] - np.arange(len(radii) - 1)), 0).astype(np.float32)
        self.normals = normals.astype(np.float32)

    def directions(self) -> ByShell:
        return np.einsum("swk,swa->ask", self.shares, self.normals)

    def across(self, vectors: Float[np.ndarray, "site axis"]) -> ByShell:
        """Return the part of each site's vector that points into a wall or away from it."""
        overlaps = np.einsum("swa,sa->sw", self.normals, vectors.astype(np.float32))
        return np.einsum("swk,swa->ask", self.shares * overlaps[..., None], self.normals)
