"""Fields averaged against one coordinate, with errors: radius in a trap, density and depth in a box."""

import math

import numpy as np
import xarray as xr

from eprflow.aggregation.cluster import interface_distance
from eprflow.estimates import BLOCKS
from eprflow.physics.neighbours import local_packing
from eprflow.storage.fields import by_resolution, pieces, scalars
from eprflow.storage.trajectories import inherited

FEWEST = 50  # particles in a bin for it to be reported


def _edges(fields: xr.Dataset) -> dict[str, np.ndarray]:
    a = fields.attrs["radius"]
    if "box" not in fields.attrs:
        return {"radius": a * np.linspace(0, 4 * math.sqrt(fields.sizes["particle"]), 41)}
    return {"packing": (np.arange(0, 48, 2) + 0.5) / 36, "depth": a * np.arange(-30.0, 31, 2)}


def _coordinates(piece: xr.Dataset) -> dict[str, np.ndarray]:
    x, a = piece["x"].values, piece.attrs["radius"]
    if "box" not in piece.attrs:
        return {"radius": np.linalg.norm(x, axis=-1)}
    box = np.asarray(piece.attrs["box"])
    return {
        "packing": np.stack([local_packing(snapshot, box, a) for snapshot in x]),
        "depth": np.stack([interface_distance(snapshot, box, a) for snapshot in x]),
    }


def make_profiles(fields: xr.Dataset) -> xr.Dataset:
    """`<field>_by_<coordinate>` and its `_stderr`, which comes from consecutive blocks of samples."""
    levels, edges, samples = by_resolution(fields), _edges(fields), fields.sizes["sample"]
    blocks, first = min(BLOCKS, samples), 0
    sums: dict[tuple[str, str], np.ndarray] = {}
    for together in zip(*map(pieces, levels.values()), strict=True):
        values = [scalars(piece) | {"count": np.ones(piece["x"].shape[:2])} for piece in together]
        block = (first + np.arange(together[0].sizes["sample"]))[:, None] * blocks // samples
        first += len(block)
        for axis, coordinate in _coordinates(together[0]).items():
            width = len(edges[axis]) + 1  # with a bin on either side for what lies beyond, or is NaN
            slot = (block * width + np.digitize(coordinate, edges[axis])).ravel()
            for name in values[0]:
                added = np.stack([np.bincount(slot, own[name].ravel(), blocks * width) for own in values])
                sums[name, axis] = sums.get((name, axis), 0) + added.reshape(len(levels), blocks, width)[..., 1:-1]

    centres = {axis: (e[1:] + e[:-1]) / 2 for axis, e in edges.items()}
    profiles = xr.Dataset(coords=centres | {"resolution": list(levels)}, attrs=inherited(fields.attrs))
    for (name, axis), total in sums.items():
        count = sums["count", axis]
        enough = np.where(count.sum(1) >= FEWEST, count.sum(1), np.nan)
        mean = total.sum(1) / enough
        scatter = ((total - mean[:, None] * count) ** 2).sum(1) * (blocks / (blocks - 1) if blocks > 1 else np.nan)
        profiles[f"{name}_by_{axis}"] = ("resolution", axis), count.sum(1) if name == "count" else mean
        if name != "count":
            profiles[f"{name}_by_{axis}_stderr"] = ("resolution", axis), np.sqrt(scatter) / enough
    return profiles
