"""What every reader yields, and the conversions that they share."""

from typing import Any, NamedTuple

import numpy as np

from eprflow.errors import EprflowError

MOST_PARTICLES = 10_000_000


class Frame(NamedTuple):
    where: str  # the file and the frame, for messages
    step: float
    x: np.ndarray  # (particle, 2 or 3), measured from the origin
    orientation: np.ndarray  # (particle, n): an angle, a 2- or 3-vector, or a quaternion (w, i, j, k)
    box: np.ndarray | None
    origin: np.ndarray
    ids: Any = None  # (particle,), where the file has them
    direction_only: bool = True  # the vector's length carries no meaning


def require_size(count: int, where: str) -> None:
    if not 0 < count <= MOST_PARTICLES:
        raise EprflowError(f"{where}: has {count:,} particles; the limit is 1 to {MOST_PARTICLES:,}")


def planar(frame: Frame, normalise: bool) -> tuple[np.ndarray, np.ndarray]:
    """x and g in the plane. A quaternion turns the body's first axis."""
    x, g = frame.x, np.asarray(frame.orientation, np.float64)
    if not (np.isfinite(x).all() and np.isfinite(g).all()):
        raise EprflowError(f"{frame.where}: holds NaN or infinite values")
    if x.shape[1] == 3 and np.ptp(x[:, 2]) > 1e-6 * max(np.ptp(x[:, :2]), 1e-30):
        raise EprflowError(f"{frame.where}: the data are 3D (z varies); only 2D systems are supported")
    normalise |= g.shape[1] == 4
    if g.shape[1] == 1:
        g = np.concatenate([np.cos(g), np.sin(g)], 1)
    elif g.shape[1] == 4:
        w, i, j, k = g.T
        g = np.stack([w * w + i * i - j * j - k * k, 2 * (i * j + w * k), 2 * (i * k - w * j)], 1)
    length = np.linalg.norm(g, axis=1, keepdims=True)
    if g.shape[1] == 3 and (np.abs(g[:, 2:]) > 1e-4 * length).any():
        raise EprflowError(f"{frame.where}: the data are 3D (orientations leave the plane); only 2D is supported")
    if normalise and not length.all():
        raise EprflowError(f"{frame.where}: the orientation is missing (zero) for {(length == 0).sum()} particles")
    return x[:, :2], g[:, :2] / (length if normalise else 1)
