"""Arrays as compressed text, small enough to embed in the page. assets/unpacking.js undoes each function here."""

import base64
import zlib

import numpy as np

ABSENT = 2**16 - 1  # in place of a position
AZIMUTHS, ELEVATIONS, LENGTHS = 64, 7, 15  # an arrow's steps: in a full turn, from the plane to a pole, and in length
STEPS = {"absent": ABSENT, "azimuth": 2 * np.pi / AZIMUTHS, "elevation": np.pi / 2 / ELEVATIONS, "length": 1 / LENGTHS}


def packed(values: np.ndarray) -> bytes:
    """Compress all first bytes, then all second bytes and so on, since similar bytes compress better together."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    planes, stream = little.view(np.uint8).reshape(-1, little.itemsize).T, zlib.compressobj(9)
    # Flushing starts a new block, so that each plane of bytes gets a separate Huffman code.
    blocks = [stream.compress(plane.tobytes()) + stream.flush(zlib.Z_FULL_FLUSH) for plane in planes]
    return base64.b64encode(b"".join(blocks) + stream.flush())


def numbers(values: np.ndarray) -> bytes:
    """Pack the rounded upper half of each float32, which keeps a number of any size to within 0.4%."""
    bits = np.where(np.isfinite(values), values, np.nan).astype(np.float32).view(np.uint32)
    return packed(((bits + 2**15) >> 16).astype(np.uint16))


def positions(x: np.ndarray, low: float, high: float) -> bytes:
    """Pack one coordinate as 16-bit steps from `low` to `high`."""
    steps = np.round((x - low) / (high - low) * (ABSENT - 1)).clip(0, ABSENT - 1)
    return packed(np.nan_to_num(steps, nan=ABSENT).astype(np.uint16))


def arrows(vectors: np.ndarray, longest: float) -> bytes:
    """Pack 2D or 3D vectors: 8 bits of azimuth, 4 of a length that saturates at `longest`, and 4 of elevation."""
    x, y, *z = np.moveaxis(np.nan_to_num(vectors), -1, 0)
    azimuth = np.round(np.arctan2(y, x) / STEPS["azimuth"]) % AZIMUTHS
    elevation = np.round(np.arctan2(sum(z), np.hypot(x, y)) / STEPS["elevation"]) % 2**4
    length = np.round(np.linalg.norm([x, y, *z], axis=0) / longest * LENGTHS).clip(0, LENGTHS)
    return packed((azimuth + 2**8 * length + 2**12 * elevation).astype(np.uint16))
