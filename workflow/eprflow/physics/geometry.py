"""The space that particles move in: open, or a box whose axes are periodic or bounded, with round walls within.

Functions here take the `periods` of a space, which are one of three things:

- None, in open space.
- The sides of a rectangular box, with 0 along a bounded axis.
- For a tilted box, a lower triangular matrix whose rows are the edges, with zeros for a bounded axis.

Stored positions lie in the rectangle [0, sides) even if the box is tilted, since that rectangle tiles space too.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from eprflow.physics.state import Array, namespace

AXES = "xyz"
CIRCLE = "circle"  # among the walls: a circular or spherical arena, inscribed in the box
TINY = 1e-12  # keeps a length differentiable at zero


class Walls(NamedTuple):
    """The distance and the direction from each wall to each particle."""

    distance: Array  # (..., particle, wall), from the particle's centre; negative within the wall
    normal: Array  # (..., particle, wall, axis), pointing away from the wall


@dataclasses.dataclass(frozen=True)
class Geometry:
    """A box and the walls in it, in the unit of the positions."""

    box: Any = None  # the sides, from the origin; None for open space
    walls: tuple[str, ...] = ()  # the axes that end in flat walls, or the circle
    obstacles: tuple[tuple[float, ...], ...] = ()  # fixed discs or spheres: each one's centre, and then its radius
    tilt: tuple[float, ...] = ()  # the lengths xy, or xy, xz and yz, by which the edges lean, as in LAMMPS

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "Geometry":
        """Return the geometry that a store's attributes describe."""
        box = None if attributes.get("box") is None else tuple(np.atleast_1d(attributes["box"]).tolist())
        obstacles = tuple(map(tuple, attributes.get("obstacles", ())))
        return cls(box, tuple(attributes.get("walls", ())), obstacles, tuple(attributes.get("tilt", ())))

    @property
    def has_walls(self) -> bool:
        return bool(self.walls or self.obstacles)

    @property
    def homogeneous(self) -> bool:
        """Whether the space is a periodic box without walls, so that every place is like any other."""
        return self.box is not None and not self.has_walls

    @property
    def edges(self) -> Array:
        """The box's edges, as the rows of a lower triangular matrix."""
        xp, size = namespace(self.box), len(self.box)
        leaning = np.zeros((size, size))
        leaning[np.tril_indices(size, -1)] = self.tilt or 0
        return xp.diag(xp.asarray(self.box)) + leaning

    @property
    def periods(self) -> Any:
        if self.box is None or not (self.walls or self.tilt):
            return self.box
        xp = namespace(self.box)
        periodic = np.array([CIRCLE not in self.walls and axis not in self.walls for axis in AXES[: len(self.box)]])
        if self.tilt:
            return xp.where(periodic[:, None], self.edges, 0.0)
        return xp.where(periodic, xp.asarray(self.box), 0.0)

    @property
    def volume(self) -> float:
        """The volume that is left for the particles. In two dimensions it is an area."""
        size = len(self.box)
        whole = ball_volume(min(self.box) / 2, size) if CIRCLE in self.walls else math.prod(self.box)
        return whole - sum(ball_volume(radius, size) for *_, radius in self.obstacles)

    def to_walls(self, x: Array) -> Walls:
        """Return how positions on (..., particle, axis) lie to the flat walls, the arena and the obstacles."""
        xp = namespace(x)
        sides, walls = xp.asarray(self.box, dtype=x.dtype), []
        for axis, name in enumerate(AXES[: x.shape[-1]]):
            if name in self.walls:
                inwards = xp.broadcast_to(xp.eye(x.shape[-1], dtype=x.dtype)[axis], x.shape)
                walls += [(x[..., axis], inwards), (sides[axis] - x[..., axis], -inwards)]
        if CIRCLE in self.walls:
            distance, outwards = _polar(x - sides / 2)
            walls.append((sides.min() / 2 - distance, -outwards))
        for *centre, radius in self.obstacles:
            distance, outwards = _polar(minimum_image(x - xp.asarray(centre, dtype=x.dtype), self.periods))
            walls.append((distance - radius, outwards))
        distances, normals = zip(*walls, strict=True)
        return Walls(xp.stack(distances, axis=-1), xp.stack(normals, axis=-2))


def _polar(vectors: Array) -> tuple[Array, Array]:
    length = namespace(vectors).sqrt((vectors**2).sum(-1) + TINY)
    return length, vectors / length[..., None]


def ball_volume(radius: Any, dimension: int) -> Any:
    """Return the length of a rod, the area of a disc or the volume of a sphere."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1) * radius**dimension


def is_tilted(periods: Array | None) -> bool:
    return getattr(periods, "ndim", 1) == 2


def sides_of(periods: Array) -> Array:
    """Return the period along each axis, which is 0 where the axis is bounded."""
    xp = namespace(periods)
    return xp.diagonal(periods) if is_tilted(periods) else xp.asarray(periods)


def _less_whole_edges(vectors: Array, edges: Array, rounded: Callable[[Array], Array]) -> Array:
    """Subtract whole edges of a tilted box. An edge leans only along earlier axes, so the last axis goes first."""
    xp = namespace(vectors)
    edges = xp.asarray(edges, dtype=vectors.dtype)
    for axis in reversed(range(vectors.shape[-1])):
        side = xp.where(edges[axis, axis] > 0, edges[axis, axis], 1)
        vectors = vectors - rounded(vectors[..., axis, None] / side) * edges[axis]
    return vectors


def minimum_image(separation: Array, periods: Array | None) -> Array:
    """Return each separation's periodic image that is within half a side along every axis."""
    if periods is None:
        return separation
    xp = namespace(separation)
    if is_tilted(periods):
        return _less_whole_edges(separation, periods, xp.round)
    sides = xp.asarray(periods, dtype=separation.dtype)
    return separation - sides * xp.round(separation / xp.where(sides > 0, sides, 1))


def modulo(x: Array, periods: Array | None) -> Array:
    """Return the positions within one period, in the precision of `x`."""
    if periods is None:
        return x
    xp = namespace(x)
    if is_tilted(periods):
        return _less_whole_edges(x, periods, xp.floor)
    sides = xp.asarray(periods, dtype=x.dtype)
    return xp.where(sides > 0, x % xp.where(sides > 0, sides, 1), x)


def wrap(x: Array, periods: Array | None) -> np.ndarray:
    """Return single-precision positions in [0, period), also where rounding would land on the far edge."""
    if periods is None:
        return np.asarray(x, np.float32)
    sides = np.asarray(sides_of(periods), np.float64)
    inside = np.array(x, np.float64)
    if is_tilted(periods):  # the far edge is no image of the near one, so positions stop just short of it
        inside = modulo(inside, periods).astype(np.float32)
        return np.where(sides > 0, np.clip(inside, 0, np.nextafter(np.float32(sides), np.float32(0))), inside)
    np.remainder(inside, sides, out=inside, where=(sides > 0) & ((inside <= 0) | (inside >= sides)))
    inside = inside.astype(np.float32)
    return np.where((sides > 0) & (inside >= sides), np.float32(0), inside)


def fractional(x: Array, periods: Array) -> Array:
    """Return positions in units of the box's edges. A periodic function of the box has the period 1 in each.

    Along a bounded axis, positions keep their own unit.
    """
    xp = namespace(x, periods)
    sides = xp.asarray(sides_of(periods), dtype=x.dtype)
    if not is_tilted(periods):
        return x / xp.where(sides > 0, sides, 1)
    return x @ xp.linalg.inv(xp.asarray(periods, dtype=x.dtype) + xp.diag(xp.where(sides > 0, 0, 1).astype(x.dtype)))


def is_present(x: np.ndarray) -> np.ndarray:
    """Return which particles are present, on (..., particle). A particle that was not detected is at NaN."""
    return ~np.isnan(x[..., 0])


def is_recentred(attributes: Mapping[str, Any]) -> bool:
    """Whether maps follow the cluster. An observed system may have any external potential, so its maps do not."""
    return (
        Geometry.from_attributes(attributes).homogeneous
        and attributes.get("n_particles") != 1
        and "evidence" not in attributes
    )


def recentred(x: np.ndarray, geometry: Geometry) -> np.ndarray:
    """In a homogeneous box, shift each snapshot on (..., particle, axis) so that its centre of mass is central."""
    if not geometry.homogeneous:
        return x
    if geometry.tilt:
        phase = np.angle(np.exp(2j * np.pi * fractional(x, geometry.periods)).mean(-2, keepdims=True))
        return modulo(x - phase / (2 * np.pi) @ geometry.edges + np.asarray(geometry.box) / 2, geometry.periods)
    box = np.asarray(geometry.box)
    centre = np.angle(np.exp(2j * np.pi * x / box).mean(-2, keepdims=True)) * box / (2 * np.pi)
    return (x - centre + box / 2) % box


def of_neighbours(values: Array, table: Array | None) -> Array:
    """Return the values of each particle's neighbours, on (..., particle, neighbour, axis)."""
    return values[..., None, :, :] if table is None else namespace(values, table).asarray(values)[..., table, :]


def separations(x: Array, periods: Array | None, table: Array | None = None) -> tuple[Array, Array]:
    """Return x_i − x_j on (..., particle, neighbour, axis), and which entries are real pairs.

    Row i of `table` lists the neighbours j of i, and is padded with i. Without a table, j runs over all particles.
    """
    particle = np.arange(x.shape[-2])[:, None]
    real = particle != (particle.T if table is None else table)
    if isinstance(x, np.ndarray):  # NumPy's loops follow the layout in memory, and are slow along so short an axis
        x = np.moveaxis(np.moveaxis(x, -1, 0).copy(), 0, -1)
    return minimum_image(x[..., :, None, :] - of_neighbours(x, table), periods), real
