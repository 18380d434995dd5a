"""Points in phase space, and periodic geometry."""

from typing import Any, NamedTuple

import numpy as np

Array = Any  # NumPy on the host, JAX under a transformation


class State(NamedTuple):
    """Anything with a translational and an orientational part, most often on (..., particle, axis)."""

    x: Array
    g: Array


def namespace(array: Array) -> Any:
    """`numpy` or `jax.numpy`, whichever `array` belongs to."""
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np


def minimum_image(separation: Array, box: Array | None) -> Array:
    if box is None:
        return separation
    xp = namespace(separation)
    sides = xp.asarray(box, dtype=separation.dtype)
    return separation - sides * xp.round(separation / sides)


def wrap(x: Array, box: Array | None) -> np.ndarray:
    """Single-precision positions in [0, box), also where rounding would land on the far edge."""
    if box is None:
        return np.asarray(x, np.float32)
    sides = np.asarray(box, np.float64)
    inside = np.mod(np.asarray(x, np.float64), sides).astype(np.float32)
    return np.where(inside >= sides, np.float32(0), inside)


def recentred(x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Snapshots on (..., particle, axis), each shifted so that its periodic centre of mass is the box's centre."""
    centre = np.angle(np.exp(2j * np.pi * x / box).mean(-2, keepdims=True)) * box / (2 * np.pi)
    return (x - centre + box / 2) % box


def separations(x: Array, box: Array | None, table: Array | None = None) -> tuple[Array, Array]:
    """x_i − x_j on (..., particle, neighbour, axis), and which entries are real pairs.

    Row i of `table` lists the neighbours j of i and is padded with i itself. Without it, j runs over all.
    """
    own = np.arange(x.shape[-2])[:, None]
    others = x[..., None, :, :] if table is None else x[..., table, :]
    real = own != (own.T if table is None else table)
    return minimum_image(x[..., :, None, :] - others, box), real
