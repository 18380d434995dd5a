"""Means over the cells of a regular grid that is fitted to the points, for one bead or one time series."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

Points = Float[np.ndarray, "point axis"]
Limits = Float[np.ndarray, "axis 2"]  # the lower and upper edge along each axis

DIMS = ("x", "y")
OUTLYING = 2e-4  # the share of the points that may lie beyond each edge, so that one outlier does not shrink the map
MARGIN = 0.04  # of the range, on each side
PER_CELL, FEWEST_CELLS = 12, 12  # points to a cell, on average; and cells along a side
PER_BIN, MOST_BINS = 200, 96  # the same for a single coordinate


def range_of(points: Points) -> Limits:
    """Return limits that hold all points but outliers. Points that do not spread get a range of 1."""
    if not len(points):
        return np.tile([-0.5, 0.5], (points.shape[1], 1))
    low, high = np.quantile(points, [OUTLYING, 1 - OUTLYING], 0)
    margin = np.where(high > low, MARGIN * (high - low), 0.5)
    return np.stack([low - margin, high + margin], -1)


def cells_along_a_side(points: Points, most: int) -> int:
    """Return as many cells as the points can fill, up to `most`."""
    filled = min(len(points) // PER_BIN, MOST_BINS) if points.shape[1] == 1 else math.isqrt(len(points) // PER_CELL)
    return min(max(filled, FEWEST_CELLS), most)


def cell_means(
    points: Points, values: Mapping[str, np.ndarray], limits: Limits, side: int, dims: Sequence[str] = DIMS
) -> xr.Dataset:
    """Return the `count` of points and the mean of each of `values` in each cell, with NaN where a cell is empty.

    The grid has `side` cells along each axis that the points have. Points beyond `limits` are left out.
    """
    dims, widths = dims[: len(limits)], np.ptp(limits, axis=1) / side
    shape, places = (side,) * len(dims), np.floor((points - limits[:, 0]) / widths)
    inside = ((places >= 0) & (places < side)).all(1)
    cell = np.ravel_multi_index(tuple(places[inside].astype(int).T), shape)
    count = np.bincount(cell, minlength=math.prod(shape))
    occupied = np.where(count, count, np.nan)
    means = {name: np.float32(np.bincount(cell, each[inside], len(count)) / occupied) for name, each in values.items()}
    centres = limits[:, :1] + widths[:, None] * (np.arange(side) + 0.5)
    return xr.Dataset(
        {name: (dims, np.reshape(each, shape)) for name, each in ({"count": count} | means).items()},
        dict(zip(dims, centres, strict=True)),
    )
