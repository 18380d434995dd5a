"""Fields averaged against one coordinate, with errors: radius in a trap, density, depth and walls in a box."""

import math

import numpy as np
import xarray as xr

from eprflow.aggregation.cluster import interface_distance
from eprflow.estimates import BLOCKS
from eprflow.physics.geometry import Geometry, is_present
from eprflow.physics.neighbours import local_packing
from eprflow.storage.fields import by_resolution, pieces, scalars, species_names
from eprflow.storage.trajectories import inherited

FEWEST = 50  # particles in a bin for it to be reported


def _edges(fields: xr.Dataset) -> dict[str, np.ndarray]:
    a, geometry = fields.attrs["radius"], Geometry.from_attributes(fields.attrs)
    if geometry.box is None:
        return {"radius": a * np.linspace(0, 4 * math.sqrt(fields.sizes["particle"]), 41)}
    edges = {"packing": (np.arange(0, 48, 2) + 0.5) / 36, "depth": a * np.arange(-30.0, 31, 2)}
    if "evidence" in fields.attrs and geometry.has_walls:  # such data may be short
        bins = np.clip(fields.sizes["sample"] * fields.sizes["particle"] // (3 * FEWEST), 4, 40)
        return edges | {"wall": np.linspace(0, max(geometry.box) / 2, bins + 1)}
    return edges | ({"wall": np.linspace(0, max(geometry.box) / 2, 41)} if geometry.has_walls else {})


def _coordinates(piece: xr.Dataset) -> dict[str, np.ndarray]:
    x, a, geometry = piece["x"].values, piece.attrs["radius"], Geometry.from_attributes(piece.attrs)
    if geometry.box is None:
        return {"radius": np.linalg.norm(x, axis=-1)}
    radii = piece["radius"].values if "radius" in piece.coords else None
    found = {"packing": np.stack([local_packing(snapshot, geometry.periods, a, radii) for snapshot in x])}
    if geometry.has_walls:  # they would pass for an interface
        return found | {"depth": np.full(x.shape[:2], np.nan), "wall": geometry.to_walls(x).distance.min(-1)}
    depth = np.full(x.shape[:2], np.nan)
    for own, snapshot, present in zip(depth, x, is_present(x), strict=True):
        own[present] = interface_distance(snapshot[present], np.asarray(geometry.box), a)
    return found | {"depth": depth}


def make_profiles(fields: xr.Dataset) -> xr.Dataset:
    """`<field>_by_<coordinate>`, the same `_and_species`, and a `_stderr` of each."""
    profiles = _profiles(fields, slice(None))
    if names := species_names(fields.attrs):
        each = [_profiles(fields, fields["species"].values == number) for number in range(len(names))]
        for name in map(str, list(profiles)):
            stem, error, _ = name.partition("_stderr")
            profiles[f"{stem}_and_species{error}"] = xr.concat([own[name] for own in each], "species")
    return profiles


def _profiles(fields: xr.Dataset, chosen: np.ndarray | slice) -> xr.Dataset:
    """Errors come from consecutive blocks of samples."""
    levels, edges, samples = by_resolution(fields), _edges(fields), fields.sizes["sample"]
    blocks, first = min(BLOCKS, samples), 0
    sums: dict[tuple[str, str], np.ndarray] = {}
    for together in zip(*map(pieces, levels.values()), strict=True):
        values = [scalars(piece) | {"count": np.ones(piece["x"].shape[:2])} for piece in together]
        block = (first + np.arange(together[0].sizes["sample"]))[:, None] * blocks // samples
        first += len(block)
        for axis, coordinate in _coordinates(together[0]).items():
            width = len(edges[axis]) + 1  # with a bin on either side for what lies beyond, or is NaN
            slot = (block * width + np.digitize(coordinate[:, chosen], edges[axis])).ravel()
            for name in values[0]:
                added = np.stack([np.bincount(slot, own[name][:, chosen].ravel(), blocks * width) for own in values])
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
