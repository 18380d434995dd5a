"""The maps of a time series: its flow in the two most irreversible coordinates, and what carries its EPR.

**Planes.** Take coordinates z with unit covariance. In a steady state the matrix Ω = ⟨v zᵀ⟩ is antisymmetric, so the
linear part of the flow is a set of independent rotations in orthogonal planes. The affinity A is the antisymmetric part
of ⟨F zᵀ⟩, where F is the thermodynamic force. The rotation in the plane of the orthonormal directions a and b produces
entropy at the rate 2 (a·A b)(a·Ω b). These rates are not negative, add up to the EPR of the linear flow, and are the
same for any units or linear mixture of the channels.

**Pairs.** The EPR is Σ_i ⟨F_i v_i⟩. Each F_i is fitted with a sum over the channels j of functions of x_i and x_j. The
terms of F_i with j and of F_j with i belong to the pair. For a linear system that gives the pair's affinity times the
rate at which the pair sweeps out area. A gradient in F adds nothing, since the flow is steady.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from eprflow.aggregation.cells import DIMS, cell_means, cells_along_a_side, range_of
from eprflow.config.stages import Maps
from eprflow.errors import EprflowError
from eprflow.physics.geometry import is_present
from eprflow.storage.trajectories import inherited

Channels = Float[np.ndarray, "frame channel"]

DEGENERATE = 1e-9  # the share of the largest variance below which a combination of channels counts as constant
STILL = 1e-9  # the share of the highest frequency below which a plane does not rotate
MOST_NONLINEAR = 12  # channels, up to which the fit has products of two channels
SATURATION = 3.0  # in standard deviations: squares stop growing beyond it
RIDGE = 1e-10  # it makes the fit unique where channels repeat each other
MOSTLY_LINEAR = 0.5  # the share of the pairs' EPR that circulations must carry for their leading plane to be shown
ALIKE = 0.9  # the correlation above which two channels would give a thin streak, and are whitened
MOST_VALUES = 2**22  # frames times channels; a longer series is thinned to this
MAPPED = ("epr_total", "epr_system")


class Plane(NamedTuple):
    weights: Float[np.ndarray, "2 channel"]  # they turn centred channels into uncorrelated coordinates of variance 1
    rate: float  # the EPR of the circulation in this plane
    linear_rate: float  # the EPR of the circulations in all planes


def _whitening(x: Channels) -> tuple[Float[np.ndarray, "channel mode"], Float[np.ndarray, "channel mode"]]:
    """Return the matrix that whitens centred channels and their velocities, and the one that transforms forces."""
    spread = x.std(0)
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    variances, directions = np.linalg.eigh(x.T @ x / len(x) * np.outer(inverse, inverse))
    varies = variances > DEGENERATE * variances.max(initial=0)
    sizes, directions = np.sqrt(variances[varies]), directions[:, varies]
    return inverse[:, None] * directions / sizes, spread[:, None] * directions * sizes


def _steady_velocity(x: Channels, velocity: Channels) -> Channels:
    """Return the velocity without the part that would change the mean or the covariance of the centred channels `x`.

    A steady flow has no such part. A fitted one has a little by chance, which strongly correlated channels magnify.
    A channel of `x` that is zero throughout keeps its velocity.
    """
    whitening, colouring = _whitening(x)
    z, whitened = x @ whitening, velocity @ whitening
    flow = whitened.T @ z / len(z)
    return velocity - (whitened.mean(0) + z @ (flow + flow.T) / 2) @ colouring.T


def _leading_plane(x: Channels, force: Channels, velocity: Channels) -> Plane | None:
    """Find the two combinations of channels whose circulation produces the most entropy.

    The channels `x` have a mean of zero. Within the plane, the first coordinate is as close as it can be to a single
    channel, and the second is chosen so that the flow turns anticlockwise. If nothing circulates, return None.
    """
    whitening, colouring = _whitening(x)
    if whitening.shape[1] < 2:
        return None
    z = x @ whitening
    flow, push = whitening.T @ (velocity.T @ z) / len(z), colouring.T @ (force.T @ z) / len(z)
    circulation, affinity = (flow - flow.T) / 2, (push - push.T) / 2
    frequencies, modes = np.linalg.eigh(1j * circulation)  # each plane is spanned by a mode's two parts
    turning = frequencies > STILL * frequencies.max()
    frequencies, modes = frequencies[turning], modes[:, turning]
    rates = 2 * frequencies * np.sum(modes.conj() * (1j * affinity @ modes), 0).real
    if not rates.max(initial=0) > 0:
        return None

    mode = modes[:, rates.argmax()]
    correlations = colouring @ mode / np.maximum(x.std(0), np.finfo(float).tiny)
    mode = mode * np.exp(-1j * np.angle(correlations[np.abs(correlations).argmax()]))
    plane = np.sqrt(2) * np.stack([mode.real, mode.imag])
    return Plane(plane @ whitening.T, float(rates.max()), float(rates.sum()))


def _functions(x: Channels, is_angle: np.ndarray, with_squares: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return centred functions of single channels on (frame, function), and the channel of each."""
    spread = x.std(0)
    z = (x - x.mean(0)) / np.where(spread > 0, spread, np.inf)
    first = np.where(is_angle, np.cos(x), z)
    second = np.where(is_angle, np.sin(x), (SATURATION * np.tanh(z / SATURATION)) ** 2)
    has_second = np.flatnonzero(is_angle | with_squares)
    functions = np.concatenate([first, second[:, has_second]], 1)
    return functions - functions.mean(0), np.concatenate([np.arange(x.shape[1]), has_second])


def _rates(functions: np.ndarray, force: Channels, velocity: Channels) -> Float[np.ndarray, "function channel"]:
    """Return what each function's term in the fit of each F_i adds to ⟨F_i v_i⟩."""
    products = functions.T @ functions / len(functions)
    weights = np.linalg.solve(products + RIDGE * np.eye(len(products)), functions.T @ force / len(functions))
    return weights * (functions.T @ velocity / len(functions))


def _pair_rates(
    x: Channels, force: Channels, velocity: Channels, is_angle: Bool[np.ndarray, " channel"]
) -> Float[np.ndarray, "channel channel"]:
    """Return the EPR of each pair of channels, as a symmetric matrix.

    The diagonal holds what a channel produces alone, as an angle does that winds round. The diagonal and one triangle
    add up to the EPR, less what needs three channels at once or the recent past. A pair's rate can be negative.
    """
    count = x.shape[1]
    is_nonlinear = count <= MOST_NONLINEAR
    functions, channels = _functions(x, is_angle, is_nonlinear)
    directed = np.diag(force.mean(0) * velocity.mean(0))  # on (j, i): what the terms with j add to ⟨F_i v_i⟩
    if is_nonlinear:
        for i in range(count):
            of_channel, others = functions[:, channels == i], functions[:, channels != i]
            products = (of_channel[:, :, None] * others[:, None]).reshape(len(x), -1)
            terms = np.concatenate([functions, products - products.mean(0)], 1)
            partners = np.concatenate([channels, np.tile(channels[channels != i], of_channel.shape[1])])
            directed[:, i] += np.bincount(partners, _rates(terms, force[:, [i]], velocity[:, [i]])[:, 0], count)
    else:
        np.add.at(directed, channels, _rates(functions, force, velocity))
    return directed + directed.T - np.diag(np.diag(directed))


def _strongest_channels(pairs: np.ndarray) -> list[int]:
    """Return the two channels with the highest EPR, alone and together. A single channel is returned by itself."""
    if len(pairs) <= len(DIMS):
        return list(range(len(pairs)))
    first, second = np.triu_indices(len(pairs), 1)
    best = (pairs[first, second] + pairs[first, first] + pairs[second, second]).argmax()
    return [int(first[best]), int(second[best])]


def _are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(abs(first @ second) > ALIKE * np.linalg.norm(first) * np.linalg.norm(second))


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
    `channel_share`, which is ⟨F_i v_i⟩ over the EPR; and `pair_share`, as `_pair_rates` explains it.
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
    steady = velocity if len(fields.attrs.get("velocities", ())) else _steady_velocity(centred, velocity)
    pairs = _pair_rates(x, force, steady, is_angle)
    are_distinct = centred.shape[1] == len(DIMS) and not _are_alike(*centred.T)
    plane = None if are_distinct else _leading_plane(centred, force, velocity)
    if plane and plane.linear_rate >= MOSTLY_LINEAR * np.triu(pairs).sum():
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
