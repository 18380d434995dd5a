"""Means of the fields against one coordinate, with errors."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import ndimage

from eprflow.estimates import BLOCKS
from eprflow.physics.geometry import Geometry, ball_volume, is_present, modulo
from eprflow.physics.neighbours import PACKING_REACH, Positions, local_packing
from eprflow.storage.fields import by_resolution, is_observed, pieces, scalars, species_members
from eprflow.storage.trajectories import inherited

FEWEST = 50  # particles that a bin needs for its mean to be reported
BINS, FEWEST_BINS = 40, 4
SMOOTHING = 4.0  # radii: the width of the Gaussian over which the packing fraction is averaged
SMOOTHING_REACH = 4.0  # widths, at which that Gaussian is cut off
NEIGHBOURS_PER_BIN = {1: 1, 2: 2, 3: 4}  # by dimension, the width of a bin of the local packing fraction
# By dimension, the packing fraction where the dense phase starts: 2/3 of close packing.
DENSE = {1: 0.67, 2: 0.6, 3: 0.49}
MOST_CELLS = {1: 4096, 2: 4096, 3: 128}  # by dimension, along a side of the grid on which the interface is found


def make_profiles(fields: xr.Dataset) -> xr.Dataset:
    """Average each scalar field against the coordinates that suit the system's geometry.

    In a trap the coordinate is the `radius`, whose bins are rings in 2D and spherical shells in 3D. In a box the
    coordinates are the local `packing` fraction, the `depth` from the interface of a dense phase, and the distance to
    the nearest `wall`. All distances are in the unit of the positions, and are taken in the full dimension.

    Parameters
    ----------
    fields
        Fields of particles on (sample, particle[, axis]), as `evaluate` returns them.

    Returns
    -------
    `<field>_by_<coordinate>` and `<field>_by_<coordinate>_and_species`, with `count` among the fields. Each mean has a
    `_stderr`, which comes from consecutive blocks of samples.
    """
    levels, edges, samples = by_resolution(fields), _edges(fields), fields.sizes["sample"]
    groups: list[np.ndarray | slice] = [slice(None), *species_members(fields)]
    blocks, first = min(BLOCKS, samples), 0
    sums: dict[tuple[str, str], np.ndarray] = {}  # on (group, resolution, block, bin)
    for piece_by_level in zip(*map(pieces, levels.values()), strict=True):
        values = [scalars(piece) | {"count": np.ones(piece["x"].shape[:2])} for piece in piece_by_level]
        block = (first + np.arange(piece_by_level[0].sizes["sample"]))[:, None] * blocks // samples
        first += len(block)
        for axis, coordinate in _coordinates(piece_by_level[0]).items():
            width = len(edges[axis]) + 1  # with a bin on either side for what lies beyond, or is NaN
            slot = block * width + np.digitize(coordinate, edges[axis])
            for name in values[0]:
                added = [
                    np.bincount(slot[:, group].ravel(), level[name][:, group].ravel(), blocks * width)
                    for group in groups
                    for level in values
                ]
                inner = np.reshape(added, (len(groups), len(levels), blocks, width))[..., 1:-1]
                sums[name, axis] = sums.get((name, axis), 0) + inner

    centres = {axis: (ends[1:] + ends[:-1]) / 2 for axis, ends in edges.items()}
    profiles = xr.Dataset(coords=centres | {"resolution": list(levels)}, attrs=inherited(fields.attrs))
    for (name, axis), total in sums.items():
        mean, error = _mean_and_error(total, sums["count", axis])
        for suffix, curves in ({"": total.sum(-2)} if name == "count" else {"": mean, "_stderr": error}).items():
            profiles[f"{name}_by_{axis}{suffix}"] = ("resolution", axis), curves[0]
            if len(groups) > 1:
                profiles[f"{name}_by_{axis}_and_species{suffix}"] = ("species", "resolution", axis), curves[1:]
    return profiles


def _mean_and_error(
    total: Float[np.ndarray, "... block bin"], count: Float[np.ndarray, "... block bin"]
) -> tuple[np.ndarray, np.ndarray]:
    blocks, enough = total.shape[-2], np.where(count.sum(-2) >= FEWEST, count.sum(-2), np.nan)
    mean = total.sum(-2) / enough
    scatter = ((total - mean[..., None, :] * count) ** 2).sum(-2) * (blocks / (blocks - 1) if blocks > 1 else np.nan)
    return mean, np.sqrt(scatter) / enough


def _edges(fields: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the edges of the bins of each coordinate."""
    radius, geometry = fields.attrs["radius"], Geometry.from_attributes(fields.attrs)
    particles, dimension = fields.sizes["particle"], fields.sizes["axis"]
    if geometry.box is None:  # a compact cluster reaches about N^(1/d) radii, and swimmers stray far beyond it
        return {"radius": radius * np.linspace(0, 2 * dimension * particles ** (1 / dimension), BINS + 1)}
    # The local packing fraction counts particles, so its edges lie between whole numbers.
    when_full = PACKING_REACH**dimension
    neighbours = np.arange(0, 4 * when_full // 3, NEIGHBOURS_PER_BIN[dimension]) + 0.5
    edges = {"packing": neighbours / when_full, "depth": radius * np.arange(-30.0, 31, 2)}
    if geometry.has_walls:
        filled = np.clip(fields.sizes["sample"] * particles // (3 * FEWEST), FEWEST_BINS, BINS)
        bins = filled if is_observed(fields) else BINS  # a recording may be short
        edges["wall"] = np.linspace(0, max(geometry.box) / 2, bins + 1)
    return edges


def _coordinates(piece: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each particle's value of each coordinate, on (sample, particle)."""
    x, radius, geometry = piece["x"].values, piece.attrs["radius"], Geometry.from_attributes(piece.attrs)
    if geometry.box is None:
        return {"radius": np.linalg.norm(x, axis=-1)}
    radii = piece["radius"].values if "radius" in piece.coords else None
    packing = np.stack([local_packing(snapshot, geometry.periods, radius, radii) for snapshot in x])
    depth = np.full(x.shape[:2], np.nan)
    if geometry.has_walls:  # a wall would pass for an interface
        return {"packing": packing, "depth": depth, "wall": geometry.to_walls(x).distance.min(-1)}
    for sample, present in enumerate(is_present(x)):
        depth[sample, present] = interface_distance(x[sample, present], geometry, radius)
    return {"packing": packing, "depth": depth}


def _with_images(grid: np.ndarray, margin: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Continue a grid over the box periodically, by `margin` cells on each side of each axis."""
    if not geometry.tilt:
        return np.pad(grid, margin[:, None], mode="wrap")
    spacing = np.divide(geometry.box, grid.shape)
    places = np.moveaxis(np.indices(grid.shape + 2 * margin), 0, -1) - margin
    images = (modulo((places + 0.5) * spacing, geometry.periods) / spacing).astype(int) % grid.shape
    return grid[tuple(np.moveaxis(images, -1, 0))]


def interface_distance(x: Positions, geometry: Geometry, radius: float) -> Float[np.ndarray, " particle"]:
    """Return each particle's distance to the interface of the dense phase, in a periodic box.

    The distance is negative within the dense phase, and NaN if there is only one phase.
    """
    box, dimension = np.asarray(geometry.box), x.shape[1]
    shape = np.clip(np.round(box / radius).astype(int), 1, MOST_CELLS[dimension])
    cell = (x / box * shape).astype(int) % shape
    packing = np.zeros(shape)
    np.add.at(packing, tuple(cell.T), ball_volume(radius, dimension) / np.prod(box / shape))
    width = SMOOTHING * radius * shape / box
    # SciPy's filter can wrap round a rectangular box, but a tilted box needs its images.
    margin = np.ceil(SMOOTHING_REACH * width).astype(int) if geometry.tilt else np.zeros_like(shape)
    smooth = ndimage.gaussian_filter(_with_images(packing, margin, geometry), width, mode="wrap")
    dense = smooth[tuple(map(slice, margin, margin + shape))] > DENSE[dimension]
    if dense.all() or not dense.any():
        return np.full(len(x), np.nan)
    margin = shape // 2  # the distance transform knows no periodicity
    dense = _with_images(dense, margin, geometry)
    outside, inside = (ndimage.distance_transform_edt(phase, box / shape) for phase in (~dense, dense))
    signed = (outside - inside)[tuple((cell + margin).T)]
    return signed - np.sign(signed) * radius / 2
