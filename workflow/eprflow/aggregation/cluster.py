"""Where the dense phase of a periodic snapshot is."""

import numpy as np
from scipy import ndimage

from eprflow.physics.neighbours import Positions

SMOOTHING = 4.0  # radii
DENSE = 0.6  # smoothed packing fraction above which a place belongs to the dense phase


def interface_distance(x: Positions, box: np.ndarray, radius: float) -> np.ndarray:
    """Each particle's distance to the interface: negative in the dense phase, NaN if there is only one phase."""
    shape = np.clip(np.round(box / radius).astype(int), 1, 4096)
    cell = tuple((x / box * shape).astype(int).T % shape[:, None])
    packing = np.zeros(shape)
    np.add.at(packing, cell, np.pi * radius**2 / np.prod(box / shape))
    dense = ndimage.gaussian_filter(packing, SMOOTHING * radius * shape / box, mode="wrap") > DENSE
    if dense.all() or not dense.any():
        return np.full(len(x), np.nan)
    # The transform knows no periodicity, so it gets half a box more on every side.
    margin = shape // 2
    tiled = np.pad(dense, [(m, m) for m in margin], mode="wrap")
    outside, inside = (ndimage.distance_transform_edt(m, box / shape) for m in (~tiled, tiled))
    signed = outside - inside
    return (signed - np.sign(signed) * radius / 2)[cell[0] + margin[0], cell[1] + margin[1]]
