"""Arrays as text, small enough to embed. assets/unpacking.js undoes each of these."""

import base64
import zlib

import numpy as np

ABSENT = 2**16 - 1  # in place of a position
ANGLES, LENGTHS = 64, 15  # the steps in which an arrow is drawn


def packed(values: np.ndarray) -> str:
    """All first bytes, then all second ones and so on, since like bytes compress better together."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    planes = little.view(np.uint8).reshape(-1, little.itemsize).T
    return base64.b64encode(b"".join(_compressed(planes))).decode()


def _compressed(planes: np.ndarray) -> list[bytes]:
    """Each plane starts a block, and so gets a code of its own."""
    stream = zlib.compressobj(9)
    return [stream.compress(plane.tobytes()) + stream.flush(zlib.Z_FULL_FLUSH) for plane in planes] + [stream.flush()]


def numbers(values: np.ndarray) -> str:
    """The upper half of each float32, rounded: any size, to within 0.4%."""
    bits = np.where(np.isfinite(values), values, np.nan).astype(np.float32).view(np.uint32)
    return packed(((bits + 2**15) >> 16).astype(np.uint16))


def positions(x: np.ndarray, low: float, high: float) -> str:
    steps = np.round((x - low) / (high - low) * (ABSENT - 1)).clip(0, ABSENT - 1)
    return packed(np.nan_to_num(steps, nan=ABSENT).astype(np.uint16))


def arrows(vectors: np.ndarray, longest: float) -> str:
    """An angle in the low byte, and in the high one a length, which saturates at `longest`."""
    vectors = np.nan_to_num(vectors)
    angle = np.round(np.arctan2(vectors[..., 1], vectors[..., 0]) / (2 * np.pi) * ANGLES) % ANGLES
    length = np.round(np.linalg.norm(vectors, axis=-1) / longest * LENGTHS).clip(0, LENGTHS)
    return packed((angle + 256 * length).astype(np.uint16))
