"""The maps of a time series: its flow in the two most irreversible coordinates, and what carries its EPR."""

import math

import numpy as np
import xarray as xr

from eprflow.aggregation.cells import DIMS, cell_means, cells_along_a_side, range_of
from eprflow.aggregation.circulation import Channels, Plane, leading_plane, pair_rates, steady_velocity
from eprflow.config.stages import Maps
from eprflow.errors import EprflowError
from eprflow.physics.geometry import is_present
from eprflow.storage.trajectories import inherited

MOSTLY_LINEAR = 0.5  # the share of the pairs' EPR that circulations must carry for their leading plane to be shown
ALIKE = 0.9  # the correlation above which two channels would give a thin streak, and are whitened
MOST_VALUES = 2**22  # frames times channels; a longer series is thinned to this
MAPPED = ("epr_total", "epr_system")


def _strongest_channels(pairs: np.ndarray) -> list[int]:
    """Return the two channels with the highest EPR, alone and together. A single channel is returned by itself."""
    if len(pairs) <= len(DIMS):
        return list(range(len(pairs)))
    first, second = np.triu_indices(len(pairs), 1)
    best = (pairs[first, second] + pairs[first, first] + pairs[second, second]).argmax()
    return [int(first[best]), int(second[best])]


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first @ second) > ALIKE * np.linalg.norm(first) * np.linalg.norm(second))


def _plane(centred: Channels, force: Channels, velocity: Channels, pairs: np.ndarray) -> Plane | None:
    """Return the plane to show, or None if plain channels would show more."""
    if centred.shape[1] == len(DIMS) and not _are_alike(*centred.T):
        return None
    plane = leading_plane(centred, force, velocity)
    return plane if plane and plane.linear_rate >= MOSTLY_LINEAR * np.triu(pairs).sum() else None


def series_maps(fields: xr.Dataset, settings: Maps) -> xr.Dataset:
    """Map the flow of a time series, and share its EPR out among channels and pairs.

    The map's coordinates `x` and `y` are the two combinations of channels that circulate with the most EPR, in
    standard deviations. Two plain channels are shown instead if the series has only two and they are not strongly
    correlated, or if angles or a nonlinear flow carry most of the EPR. The attribute `shown_channels` then has their
    numbers. A single channel gives curves along `x`. Neither the choice nor any share depends on the channels' units.

    Parameters
    ----------
    fields
        The channels `x`, the `thermodynamic_force` and the current velocity `v_x`, as `evaluate` returns them.
    settings
        `grid` is the largest number of cells along a side.

    Returns
    -------
    `count`, `epr_total`, `epr_system` and the current velocity `v_x_along_x` and `v_x_along_y` in each cell;
    the `weight` of each channel in each coordinate, and each channel's `mean` and standard deviation `spread`;
    `channel_share`, which is ⟨F_i v_i⟩ over the EPR; and `pair_share`, as `circulation.pair_rates` explains it.
    """
    stride = math.ceil(fields["x"].size / MOST_VALUES)
    fields = fields.isel(particle=0, sample=slice(None, None, stride)).load()
    present = is_present(fields["x"].values)
    if not present.any():
        raise EprflowError("every frame to map is a gap in the series: raise evaluation.snapshots")
    x, force, velocity = (fields[name].values[present].astype(float) for name in ("x", "thermodynamic_force", "v_x"))
    values = {name: fields[name].values[present] for name in MAPPED if name in fields}
    is_angle = np.isin(np.arange(x.shape[1]), fields.attrs.get("angles", ()))
    origin = np.where(is_angle, 0, fields.attrs.get("origin", 0.0))

    # With channels that are velocities, v is only the irreversible part of the flow, and that alone is not steady.
    centred = np.where(is_angle, 0, x - x.mean(0))
    steady = velocity if len(fields.attrs.get("velocities", ())) else steady_velocity(centred, velocity)
    pairs = pair_rates(x, force, steady, is_angle)
    if plane := _plane(centred, force, velocity, pairs):
        shown, weights, rate = [], plane.weights, plane.rate
        points = centred @ weights.T
        limits = np.tile(np.abs(range_of(points)).max() * np.array([-1, 1]), (len(DIMS), 1))
    else:
        shown = _strongest_channels(pairs)
        weights, rate = np.eye(x.shape[1])[shown], np.triu(pairs[np.ix_(shown, shown)]).sum()
        points = x[:, shown] + origin[shown]
        limits = np.where(is_angle[shown, None], [0, 2 * math.pi], range_of(points))
    values |= {f"v_x_along_{dim}": velocity @ row for dim, row in zip(DIMS, weights, strict=False)}

    epr = float(values["epr_total"].mean(dtype=float))
    per_epr = 1 / epr if epr > 0 else 0.0
    maps = cell_means(points, values, limits, cells_along_a_side(points, settings.grid)).assign(
        weight=(("coordinate", "channel"), weights),
        mean=("channel", x.mean(0) + origin),
        spread=("channel", x.std(0)),
        channel_share=("channel", (force * velocity).mean(0) * per_epr),
        pair_share=(("channel", "partner"), pairs * per_epr),
    )
    described = {"shown_channels": shown, "shown_share": float(rate * per_epr), "mean_epr": epr}
    return maps.assign_attrs(inherited(fields.attrs, n_snapshots=len(x), **described))
