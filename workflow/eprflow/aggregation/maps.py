"""Means of the per-particle fields over the cells of a grid. The fields are read a few samples at a time."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from eprflow.aggregation.cells import Limits, cell_means, range_of
from eprflow.aggregation.line import line_maps
from eprflow.aggregation.series import series_maps
from eprflow.config.stages import Maps
from eprflow.errors import EprflowError
from eprflow.physics.geometry import is_present, is_recentred, recentred
from eprflow.storage.fields import (
    by_resolution,
    is_in_space,
    is_observed,
    is_of_few_beads,
    is_on_a_line,
    is_series,
    pieces,
    scalars,
    species_members,
)
from eprflow.storage.trajectories import inherited
from eprflow.storage.views import View

CLOSE_UP_CELLS = 40  # along each side of a single particle's map
SLACK = 1e-6  # keeps the largest coordinate inside the last cell


def make_maps(fields: xr.Dataset, settings: Maps) -> xr.Dataset:
    """Average the fields over the cells of a grid.

    Particles are mapped in space, and in 3D as a projection or a slice. The ring is mapped on (x, g), and a custom
    system on its first two coordinates. For a time series, see `series_maps`, and for 1D tracks, `line_maps`.

    Parameters
    ----------
    fields
        Fields on (sample, particle[, axis]), as `evaluate` returns them.
    settings
        The number of cells along a side, and the view of 3D data. In a trap, each snapshot is entered `rotations`
        times, turned about z by equal angles, since all such angles are equally probable.

    Returns
    -------
    The `count` of particles in each cell, and the mean of each scalar field, which is NaN in an empty cell.
    `<name>_by_species` is the same for each species. Two to five observed particles also get a grid each, as
    `close_up_<name>`.
    """
    if settings.view and not is_in_space(fields):
        raise EprflowError(f"maps.{next(iter(settings.view))} applies only to particles in 3D: remove it")
    if is_series(fields):
        return series_maps(fields, settings)
    if is_on_a_line(fields):
        return line_maps(fields, settings)
    view = View(fields, **settings.view) if is_in_space(fields) else View(xr.Dataset())  # the latter is flat
    limits = _limits(fields, view)
    maps = _maps(fields, settings, view, limits, slice(None))
    if view.slab and not maps["count"].any():
        raise EprflowError(f"no particle lies in the {view.name}: change maps.position, or raise maps.thickness")
    if by_species := [_maps(fields, settings, view, limits, members) for members in species_members(fields)]:
        maps = maps.assign({f"{name}_by_species": xr.concat([m[name] for m in by_species], "species") for name in maps})
    if is_of_few_beads(fields) and fields.sizes["particle"] > 1 and "epr_total" in fields:
        maps = maps.assign(_close_ups(fields, view, min(settings.grid, CLOSE_UP_CELLS)))
    return maps


def _points(piece: xr.Dataset, view: View) -> Float[np.ndarray, "sample particle axis"]:
    """Return the coordinates that are mapped: the positions, or else the first two numbers of the whole state."""
    x = piece["x"].values
    if is_in_space(piece):
        return recentred(x, view.geometry) if is_recentred(piece.attrs) else x
    state = np.concatenate([piece[name].values.reshape(len(x), -1) for name in "xg" if name in piece], -1)
    return np.broadcast_to(state[:, None, :2], (*x.shape[:2], 2))


def _limits(fields: xr.Dataset, view: View) -> Limits:
    """Return the edges of the box, or else a range that holds every point."""
    box = fields.attrs.get("box")
    if box is not None and is_in_space(fields):
        return np.stack([np.zeros(2), view.in_plane(box)], -1)
    points = (_points(piece, view) for piece in pieces(fields[[name for name in "xg" if name in fields]]))
    if is_in_space(fields):
        reach = max(float(np.linalg.norm(x, axis=-1).max()) for x in points)
        return np.array([[-reach, reach]] * 2)
    extremes = np.array([[x.min((0, 1)), x.max((0, 1))] for x in points], float)
    limits = np.stack([extremes[:, 0].min(0), extremes[:, 1].max(0) + SLACK], -1)
    if box is None:
        return limits
    largest_g = np.abs(limits[1]).max()
    return np.array([[0, box[0]], [-largest_g, largest_g]])


def _current(fields: xr.Dataset, view: View) -> dict[str, np.ndarray]:
    """Return the components of the positions' current velocity that lie in the map."""
    if "v_x" not in fields:
        return {}
    velocity = view.in_plane(fields["v_x"].values)
    return {f"v_x_along_{name}": velocity[..., number] for number, name in enumerate(view.axes)}


def _averaged(piece: xr.Dataset, view: View) -> dict[str, np.ndarray]:
    """Return the fields whose means the maps hold."""
    if piece.sizes["axis"] == 1:
        return scalars(piece) | {name: piece[name].values for name in ("v_x", "v_g") if name in piece}
    return scalars(piece) | (_current(piece, view) if is_observed(piece) else {})


def _turned_about_z(points: Float[np.ndarray, "point axis"], angle: float) -> Float[np.ndarray, "point axis"]:
    rotation = np.eye(points.shape[1])
    rotation[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return points @ rotation


def _maps(fields: xr.Dataset, settings: Maps, view: View, limits: Limits, members: np.ndarray | slice) -> xr.Dataset:
    """Map the particles that `members` selects."""
    grid, levels = settings.grid, by_resolution(fields)
    rotations = settings.rotations if is_in_space(fields) and "box" not in fields.attrs else 1
    count = np.zeros(grid**2, np.int64)
    sums: dict[str, np.ndarray] = {}
    for piece_by_level in zip(*map(pieces, levels.values()), strict=True):
        points = _points(piece_by_level[0], view)[:, members]
        values = [_averaged(piece.isel(particle=members), view) for piece in piece_by_level]
        for angle in 2 * np.pi * np.arange(rotations) / rotations:
            turned = _turned_about_z(points.reshape(-1, points.shape[-1]), angle)
            shown = view.contains(turned)
            places = (view.in_plane(turned[shown]) - limits[:, 0]) / np.ptp(limits, axis=1) * grid
            cell = np.ravel_multi_index(tuple(places.astype(int).T), (grid, grid), mode="clip")
            count += np.bincount(cell, minlength=grid**2)
            for name in values[0]:
                added = np.stack([np.bincount(cell, level[name].ravel()[shown], grid**2) for level in values])
                sums[name] = sums.get(name, 0) + added

    dims = ("x", "g") if "g" in fields and not is_in_space(fields) else view.axes
    centres = [low + (np.arange(grid) + 0.5) * (high - low) / grid for low, high in limits]
    occupied = np.where(count, count, np.nan)
    means = {name: (total / occupied).astype(np.float32).reshape(-1, grid, grid) for name, total in sums.items()}
    maps = xr.Dataset(
        {name: (("resolution", *dims), mean) for name, mean in means.items()},
        dict(zip(dims, centres, strict=True)) | {"resolution": list(levels)},
        inherited(fields.attrs, rotations=rotations, n_snapshots=fields.sizes["sample"], **view.record),
    ).assign(count=(dims, count.reshape(grid, grid)))
    return maps if len(levels) > 1 else maps.squeeze("resolution", drop=True)


def _close_ups(fields: xr.Dataset, view: View, side: int) -> dict[str, tuple]:
    """Map each particle over the places that it visits, since beads in separate traps are specks on a common map.

    In 3D these maps are always projections, because one slice would miss most of the beads.
    """
    positions = fields["x"].values
    values = {"epr_total": fields["epr_total"].values} | _current(fields, view)
    maps, means = [], []
    for particle, present in enumerate(is_present(positions).T):
        x = view.in_plane(positions[present, particle]).astype(float)
        along_path = {name: field[present, particle] for name, field in values.items()}
        maps.append(cell_means(x, along_path, range_of(x), side, view.axes))
        means.append(along_path["epr_total"].mean(dtype=float) if len(x) else np.nan)
    return {"epr_total_by_particle": ("particle", means)} | {
        f"close_up_{name}": (("particle", *(f"cell_{dim}" for dim in first.dims)), [each[name].values for each in maps])
        for name, first in maps[0].variables.items()
    }
