"""Per-cell means of the per-particle fields, streamed."""

import numpy as np
import xarray as xr

from eprflow.aggregation.cells import DIMS, cell_means, range_of
from eprflow.aggregation.series import series_maps
from eprflow.config.stages import Maps
from eprflow.physics.geometry import Geometry, is_present, is_recentred, recentred
from eprflow.storage.fields import by_resolution, is_of_few_beads, is_series, pieces, scalars, species_names
from eprflow.storage.trajectories import inherited

CLOSE_UP_CELLS = 40  # along each side of a single particle's map


def _is_phase_plane(fields: xr.Dataset) -> bool:
    return ("g" not in fields and "evidence" not in fields.attrs) or fields.sizes["axis"] == 1


def _points(piece: xr.Dataset) -> np.ndarray:
    """Where each (sample, particle) falls on the map."""
    x = piece["x"].values
    if _is_phase_plane(piece):  # (x, g), or the first two coordinates of a general system
        state = np.concatenate([piece[k].values.reshape(len(x), -1) for k in "xg" if k in piece] * 2, -1)
        return np.broadcast_to(state[:, None, :2], (*x.shape[:2], 2))
    return recentred(x, Geometry.from_attributes(piece.attrs)) if is_recentred(piece.attrs) else x


def _limits(fields: xr.Dataset) -> np.ndarray:
    """The lower and upper edge along each axis: the box, or else a range that holds every point."""
    box = fields.attrs.get("box")
    if box is not None and not _is_phase_plane(fields):
        return np.stack([np.zeros(2), box], -1)
    positions = (_points(piece).reshape(-1, 2) for piece in pieces(fields[[k for k in "xg" if k in fields]]))
    ranges = np.array([[p.min(0), p.max(0), [np.linalg.norm(p, axis=-1).max()] * 2] for p in positions], float)
    if not _is_phase_plane(fields):
        return ranges[:, 2].max() * np.array([[-1.0, 1.0]] * 2)
    limits = np.stack([ranges[:, 0].min(0), ranges[:, 1].max(0) + 1e-6], -1)
    if box is not None:
        limits = np.array([[0, box[0]], np.abs(limits[1]).max() * np.array([-1, 1])])
    return limits


def make_maps(fields: xr.Dataset, settings: Maps) -> xr.Dataset:
    """Average the fields over the cells of a grid: of all particles, and as `<name>_by_species` of each species.

    Two to five observed particles also get a grid each, as `close_up_<name>`. For a time series see `series_maps`.
    """
    if is_series(fields):
        return series_maps(fields, settings)
    limits = _limits(fields)
    maps = _maps(fields, settings, limits, slice(None))
    if names := species_names(fields.attrs):
        each = [_maps(fields, settings, limits, fields["species"].values == number) for number in range(len(names))]
        maps = maps.assign({f"{name}_by_species": xr.concat([own[name] for own in each], "species") for name in maps})
    if is_of_few_beads(fields) and fields.sizes["particle"] > 1 and "epr_total" in fields:
        maps = maps.assign(_close_ups(fields, min(settings.grid, CLOSE_UP_CELLS)))
    return maps


def _close_ups(fields: xr.Dataset, side: int) -> dict[str, tuple]:
    """Map each particle over the places that it visits. Beads in separate traps are specks on a common map."""
    positions, epr = fields["x"].values, fields["epr_total"].values
    velocity = fields["v_x"].values if "v_x" in fields else np.empty((*epr.shape, 0))
    maps, means = [], []
    for particle, present in enumerate(is_present(positions).T):
        x, values = positions[present, particle].astype(float), {"epr_total": epr[present, particle]}
        values |= {f"v_x_along_{dim}": v for dim, v in zip(DIMS, velocity[present, particle].T, strict=False)}
        maps.append(cell_means(x, values, range_of(x), side))
        means.append(values["epr_total"].mean(dtype=float) if len(x) else np.nan)
    return {"epr_total_by_particle": ("particle", means)} | {
        f"close_up_{name}": (("particle", *(f"cell_{dim}" for dim in first.dims)), [each[name].values for each in maps])
        for name, first in maps[0].variables.items()
    }


def _maps(fields: xr.Dataset, settings: Maps, limits: np.ndarray, chosen: np.ndarray | slice) -> xr.Dataset:
    """In a trap each snapshot is entered at `rotations` angles, all of which are equally probable."""
    grid, levels = settings.grid, by_resolution(fields)
    turns = settings.rotations if "box" not in fields.attrs and not _is_phase_plane(fields) else 1
    count = np.zeros(grid**2, np.int64)
    sums: dict[str, np.ndarray] = {}
    for together in zip(*map(pieces, levels.values()), strict=True):
        points = _points(together[0])[:, chosen].reshape(-1, 2)
        values = [scalars(piece.isel(particle=chosen)) for piece in together]
        for piece, own in zip(together, values, strict=True):
            if fields.sizes["axis"] == 1:
                own |= {k: piece[k].values[:, chosen] for k in ("v_x", "v_g") if k in piece}
            elif "v_x" in piece and "evidence" in fields.attrs:
                own |= {f"v_x_along_{name}": piece["v_x"].values[:, chosen, n] for n, name in enumerate("xy")}
        present = is_present(points)
        points = points[present]
        for angle in 2 * np.pi * np.arange(turns) / turns:
            turned = points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            i, j = np.clip(((turned - limits[:, 0]) / np.ptp(limits, axis=1) * grid).astype(int), 0, grid - 1).T
            cell = i * grid + j
            count += np.bincount(cell, minlength=grid**2)
            for name in values[0]:
                added = np.stack([np.bincount(cell, own[name].ravel()[present], grid**2) for own in values])
                sums[name] = sums.get(name, 0) + added

    dims = ("x", "g") if "g" in fields and _is_phase_plane(fields) else ("x", "y")
    centres = {
        d: low + (np.arange(grid) + 0.5) * (high - low) / grid for d, (low, high) in zip(dims, limits, strict=True)
    }
    occupied = np.where(count, count, np.nan)
    maps = xr.Dataset(
        {
            k: (("resolution", *dims), (v / occupied).astype(np.float32).reshape(-1, grid, grid))
            for k, v in sums.items()
        },
        centres | {"resolution": list(levels)},
        inherited(fields.attrs, rotations=turns, n_snapshots=fields.sizes["sample"]),
    ).assign(count=(dims, count.reshape(grid, grid)))
    return maps if len(levels) > 1 else maps.squeeze("resolution", drop=True)
