"""The space that particles move in: open, or a box whose axes are periodic or bounded, with round walls within.

`periods` are a box's sides, with 0 along a bounded axis, as SciPy's k-d tree takes them; or None in open space.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from eprflow.physics.state import Array, namespace

AXES = "xyz"
CIRCLE = "circle"  # among the walls: a round arena, inscribed in the box
TINY = 1e-12  # keeps a length differentiable at zero


class Walls(NamedTuple):
    """How each particle lies to each wall."""

    distance: Array  # (..., particle, wall), from the particle's centre; negative within the wall
    normal: Array  # (..., particle, wall, axis), pointing away from the wall


@dataclasses.dataclass(frozen=True)
class Geometry:
    box: Any = None  # the sides, from the origin; None for open space
    walls: tuple[str, ...] = ()  # the axes that end in flat walls, or the circle
    obstacles: tuple[tuple[float, ...], ...] = ()  # fixed discs: each one's centre, and then its radius

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Geometry":
        """That which a store's attributes describe."""
        box = None if attributes.get("box") is None else tuple(np.atleast_1d(attributes["box"]).tolist())
        return cls(box, tuple(attributes.get("walls", ())), tuple(map(tuple, attributes.get("obstacles", ()))))

    @property
    def has_walls(self) -> bool:
        return bool(self.walls or self.obstacles)

    @property
    def homogeneous(self) -> bool:
        """Whether one place is like any other."""
        return self.box is not None and not self.has_walls

    @property
    def periods(self) -> Any:
        if self.box is None or not self.walls:
            return self.box
        periodic = [CIRCLE not in self.walls and axis not in self.walls for axis in AXES[: len(self.box)]]
        return namespace(self.box).where(np.array(periodic), namespace(self.box).asarray(self.box), 0.0)

    @property
    def area(self) -> float:
        """What is left for the particles."""
        whole = math.pi * (min(self.box) / 2) ** 2 if CIRCLE in self.walls else math.prod(self.box)
        return whole - sum(math.pi * radius**2 for *_, radius in self.obstacles)

    def to_walls(self, x: Array) -> Walls:
        xp = namespace(x)
        sides, found = xp.asarray(self.box, dtype=x.dtype), []
        for axis, name in enumerate(AXES[: x.shape[-1]]):
            if name in self.walls:
                inwards = xp.broadcast_to(xp.eye(x.shape[-1], dtype=x.dtype)[axis], x.shape)
                found += [(x[..., axis], inwards), (sides[axis] - x[..., axis], -inwards)]
        if CIRCLE in self.walls:
            distance, outwards = _polar(x - sides / 2)
            found.append((sides.min() / 2 - distance, -outwards))
        for *centre, radius in self.obstacles:
            distance, outwards = _polar(minimum_image(x - xp.asarray(centre, dtype=x.dtype), self.periods))
            found.append((distance - radius, outwards))
        distances, normals = zip(*found, strict=True)
        return Walls(xp.stack(distances, axis=-1), xp.stack(normals, axis=-2))


def _polar(vectors: Array) -> tuple[Array, Array]:
    length = namespace(vectors).sqrt((vectors**2).sum(-1) + TINY)
    return length, vectors / length[..., None]


def minimum_image(separation: Array, periods: Array | None) -> Array:
    if periods is None:
        return separation
    xp = namespace(separation)
    sides = xp.asarray(periods, dtype=separation.dtype)
    return separation - sides * xp.round(separation / xp.where(sides > 0, sides, 1))


def modulo(x: Array, periods: Array | None) -> Array:
    """Positions within one period, in the precision of `x`."""
    if periods is None:
        return x
    xp = namespace(x)
    sides = xp.asarray(periods, dtype=x.dtype)
    return xp.where(sides > 0, x % xp.where(sides > 0, sides, 1), x)


def wrap(x: Array, periods: Array | None) -> np.ndarray:
    """Single-precision positions in [0, period), also where rounding would land on the far edge."""
    if periods is None:
        return np.asarray(x, np.float32)
    sides = np.asarray(periods, np.float64)
    inside = np.array(x, np.float64)
    np.remainder(inside, sides, out=inside, where=(sides > 0) & ((inside <= 0) | (inside >= sides)))
    inside = inside.astype(np.float32)
    return np.where((sides > 0) & (inside >= sides), np.float32(0), inside)


def is_present(x: np.ndarray) -> np.ndarray:
    """On (..., particle). A tracked particle that is out of sight is at NaN."""
    return ~np.isnan(x[..., 0])


def is_recentred(attributes: Mapping[str, Any]) -> bool:
    """Whether maps follow the cluster. Those of an observed system do not, since it may have any potential."""
    return Geometry.of(attributes).homogeneous and attributes.get("n_particles") != 1 and "evidence" not in attributes


def recentred(x: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Snapshots on (..., particle, axis). Where all places are alike, each is shifted to centre its mass in the box."""
    if not geometry.homogeneous:
        return x
    box = np.asarray(geometry.box)
    centre = np.angle(np.exp(2j * np.pi * x / box).mean(-2, keepdims=True)) * box / (2 * np.pi)
    return (x - centre + box / 2) % box


def of_neighbours(values: Array, table: Array | None) -> Array:
    """Values on (..., particle, axis), as each particle's neighbours have them: (..., particle, neighbour, axis)."""
    return values[..., None, :, :] if table is None else namespace(values, table).asarray(values)[..., table, :]


def separations(x: Array, periods: Array | None, table: Array | None = None) -> tuple[Array, Array]:
    """x_i − x_j on (..., particle, neighbour, axis), and which entries are real pairs.

    Row i of `table` lists the neighbours j of i and is padded with i itself. Without it, j runs over all.
    """
    own = np.arange(x.shape[-2])[:, None]
    real = own != (own.T if table is None else table)
    if isinstance(x, np.ndarray):  # NumPy's loops follow the layout in memory, and are slow along so short an axis
        x = np.moveaxis(np.moveaxis(x, -1, 0).copy(), 0, -1)
    return minimum_image(x[..., :, None, :] - of_neighbours(x, table), periods), real
