"""The density, the flow and the local EPR of a few beads, a time series or a custom system, on axes with units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting import line
from eprflow.plotting.channels import channel_names
from eprflow.plotting.line import LOCAL_EPR
from eprflow.plotting.panels import (
    coarse_current,
    colour_bar,
    colour_scale,
    density,
    finest,
    has_no_epr,
    heat,
    heat_maps,
    quiver,
    spacings,
)
from eprflow.plotting.scenes import title
from eprflow.plotting.style import COLOURS, EMPTY, LABELS, Stores, canvas, remark, rounded_like, two_rows, zero_line
from eprflow.storage.fields import is_on_a_line
from eprflow.storage.views import View

ARROWS, FEWER_ARROWS = 18, 10  # along each side of a map, and of a single particle's small one
SHORTEST = 0.08  # of the longest arrow; shorter ones would be dots
MOST_STRETCHED = 3  # the ratio of a map's sides up to which both get the same scale
ROOM_FOR_NAMES = 80  # characters side by side; more are slanted
MOST_NAMED = 16  # channels, up to which the weights are labelled by name
MAP_HEIGHT = 3.1  # inches
LONGEST_LABEL = 36  # characters of a name along an axis
ANGLE_TICKS = {0: "0", math.pi: "π", 2 * math.pi: "2π"}
MARGIN = 0.03  # of a map's side, so that a bead which sticks at its edge stays visible
NEGLIGIBLE = 0.01  # of the largest EPR among a few particles. Below that, a particle's current is noise
OUTLINED_ARROWS: dict[str, Any] = {"color": "white", "edgecolor": "black", "linewidth": 0.25}
OUTLINED_ARROWS |= {"headwidth": 3.5, "headlength": 4, "headaxislength": 3.6}


def _arrows(axis: Axes, cells: xr.Dataset, most: int) -> None:
    """Draw the probability current, summed over a few cells each. The two axes may have different units."""
    if not _has_current(cells):
        return
    right, up = (coarse_current(cells, f"v_x_along_{dim}", most) for dim in cells["count"].dims)
    (x, y), (width, height) = (right[dim].values for dim in right.dims), spacings(right)
    lengths = np.hypot(right.values / width, up.values / height)
    if not (longest := lengths.max()) > 0:
        return
    i, j = np.nonzero(lengths > SHORTEST * longest)
    components = right.values[i, j], up.values[i, j]
    quiver(axis, x[i], y[j], *components, scale=longest / 1.2, width=0.15 / most, **OUTLINED_ARROWS)


def _shape(axis: Axes, cells: xr.Dataset, same_unit: bool) -> None:
    width, height = (float(np.ptp(cells[dim].values)) for dim in cells["count"].dims)
    axis.set_box_aspect(np.clip(height / width, 1 / MOST_STRETCHED, MOST_STRETCHED) if same_unit else 1)
    axis.locator_params(nbins=4)


def _coloured(axis: Axes, values: xr.DataArray, label: str, style: Style) -> None:
    heat_maps([axis], [values], label, style, cax=axis.inset_axes((1.03, 0, 0.04, 1)))


def _has_current(cells: xr.Dataset) -> bool:
    return all(f"v_x_along_{dim}" in cells for dim in cells["count"].dims)


def _density_label(view: View | None) -> str:
    if view is None or view.is_flat:
        return "probability density"
    return "probability per unit area" + (", within the slice" if view.slab else "")


def _maps(axes: Sequence[Axes], cells: xr.Dataset, labels: Sequence[str], style: Style, view: View | None) -> None:
    """Draw the density with the current, and the local EPR. With a `view`, both axes are lengths."""
    where, how_much = axes
    _coloured(where, density(cells).where(cells["count"] > 0), _density_label(view), style)
    if has_no_epr(cells):
        where.set_title("Density")
        how_much.set(xlim=where.get_xlim(), ylim=where.get_ylim(), facecolor=EMPTY)
        remark(how_much)
    else:
        where.set_title("Density, with the probability current" if _has_current(cells) else "Density")
        _coloured(how_much, cells["epr_total"], LOCAL_EPR, style)
        _arrows(where, cells, ARROWS)
    how_much.set_title("Entropy production at each place")
    for axis in axes:
        axis.set(xlabel=labels[0], ylabel=labels[1])
        _shape(axis, cells, same_unit=view is not None)


def _in_users_coordinates(cells: xr.Dataset, view: View) -> xr.Dataset:
    shifts = zip(view.axes, view.in_plane(view.origin), strict=True)
    return cells.assign_coords({dim: cells[dim].values + shift for dim, shift in shifts})


def _close_ups(axes: Sequence[Axes], store: xr.Dataset, view: View, style: Style) -> None:
    """Draw each particle's local EPR and current, over the places that it visits."""
    scale, means = colour_scale([store["close_up_epr_total"]], style), store["epr_total_by_particle"].values
    names = [str(name).removeprefix("close_up_") for name in store if str(name).startswith("close_up_")]
    for number, (axis, mean) in enumerate(zip(axes, means, strict=True)):
        arrays = {name: store[f"close_up_{name}"].values[number] for name in names}
        centres = {dim: arrays.pop(dim) for dim in view.axes}
        cells = xr.Dataset({name: (view.axes, values) for name, values in arrays.items()}, centres)
        cells = _in_users_coordinates(cells, view)
        heat(axis, cells["epr_total"], scale)
        if mean > NEGLIGIBLE * np.nanmax(means):
            _arrows(axis, cells, FEWER_ARROWS)
        _shape(axis, cells, same_unit=True)
        axis.locator_params(nbins=2)
        axis.set_title(f"mean {rounded_like(mean, np.nanmax(means)):g}" if np.isfinite(mean) else "not seen")
    colour_bar(axes, scale, LOCAL_EPR, aspect=12)


def beads(style: Style, maps: Stores) -> Figure:
    """Draw the maps of one bead or a few. Several beads may be far apart, so each also gets a close-up."""
    store, view = maps[0].load(), View(maps[0])
    if is_on_a_line(store):
        return line.averaged(store)
    if "particle" in store.dims and not has_no_epr(store):
        figure, above, below = two_rows(MAP_HEIGHT, 2)
        _close_ups(below.subplots(1, store.sizes["particle"]), store, view, style)
        subject = "Each particle alone" if view.is_flat else f"Each particle alone, projected along {view.along}"
        below.suptitle(f"{subject}: its local EPR, and its current on a separate scale", fontsize=8)
        axes = above.subplots(1, 2)
    else:
        figure, (axes,) = canvas(1, 2, MAP_HEIGHT)
    _maps(axes, _in_users_coordinates(store, view), view.axes, style, view)
    for axis in axes:
        ends = np.array([axis.get_xlim(), axis.get_ylim()])
        widened = ends + MARGIN * np.diff(ends) * [-1, 1]
        axis.set(xlim=widened[0], ylim=widened[1])
    title(figure, "", view)
    return figure


def overview(style: Style, maps: Stores, fields: Stores, summaries: pd.DataFrame) -> Figure:
    """Draw the density and the EPR of a custom system or a single swimmer, and the mean EPR of each particle."""
    figure, ((*axes, bars),) = canvas(1, 3, 2.3)
    means, view = finest(maps[0]), View(maps[0])
    name = "epr_total" if "epr_total" in means else "epr_total_g"
    panels = {_density_label(view): density(means), f"mean {LABELS[name]}": means[name]}
    across, up = ("first coordinate", "second coordinate") if view.is_flat else view.axes
    for axis, (label, values) in zip(axes, panels.items(), strict=True):
        heat_maps([axis], [values], label, style)
        axis.set(xlabel=across, ylabel=up, title=view.name)
    by_particle = finest(fields[0])[name].values.mean(0)
    bars.bar(np.arange(len(by_particle)), by_particle, label="learned")
    for exact in summaries.loc[summaries["quantity"] == "epr_exact", "value"]:
        bars.axhline(exact, color="black", linestyle="--", label="exact mean")
    bars.set(xlabel="particle", title="EPR of each particle", ylim=(0, 1.35 * bars.get_ylim()[1]))
    bars.locator_params(axis="x", integer=True, min_n_ticks=1)
    bars.legend(loc="upper right")
    return figure


def _label_angles(axes: Sequence[Axes], store: xr.Dataset) -> None:
    for channel, dim in zip(store.attrs["shown_channels"], "xy", strict=False):
        for axis in axes if channel in store.attrs.get("angles", ()) else ():
            getattr(axis, f"set_{dim}ticks")(list(ANGLE_TICKS), list(ANGLE_TICKS.values()))


def _weights(axis: Axes, store: xr.Dataset) -> None:
    """Draw what the two coordinates are made of, with each channel in its standard deviations."""
    weights, numbers = (store["weight"] * store["spread"]).values, np.arange(1, store.sizes["channel"] + 1)
    is_named = len(numbers) <= MOST_NAMED
    for row, colour, shift, label in zip(weights, COLOURS, (-0.19, 0.19), ("first", "second"), strict=False):
        if is_named:
            axis.bar(numbers + shift, row, 0.38, color=colour, label=label)
        else:
            axis.plot(numbers, row, color=colour, linewidth=0.8, label=label)
    if is_named:
        names = channel_names(store)
        is_crowded = len(names) * max(map(len, names)) > ROOM_FOR_NAMES
        axis.set_xticks(numbers, names, rotation=40 if is_crowded else 0, ha="right" if is_crowded else "center")
    else:
        axis.set(xlabel="channel, in the order of the data", xlim=(0, len(numbers) + 1))
    zero_line(axis)
    axis.set(ylabel="weight", title="What the coordinates are made of, with each channel in its standard deviations")
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def series(style: Style, maps: Stores) -> Figure:
    """Draw the flow of a time series in its two most irreversible coordinates, or along its only channel."""
    store = maps[0].load()
    shown, count, angles = store.attrs["shown_channels"], store.sizes["channel"], store.attrs.get("angles", ())
    names = channel_names(store, LONGEST_LABEL)
    labels = [names[n] + (", in radians" if n in angles else "") for n in shown]
    if count == 1:
        figure = line.curves(store, labels[0])
        _label_angles(figure.axes, store)
        return figure
    if shown:
        figure, (axes,) = canvas(1, 2, MAP_HEIGHT)
    else:
        figure, above, below = two_rows(MAP_HEIGHT, 1.8)
        axes, labels = above.subplots(1, 2), [f"{n} coordinate, in standard deviations" for n in ("first", "second")]
        _weights(below.subplots(), store)
    _maps(axes, store, labels, style, None)
    _label_angles(axes, store)
    if count > 2 and store.attrs["shown_share"] > 0:
        subject = f"These two of the {count} channels carry" if shown else "The circulation in this plane carries"
        figure.suptitle(f"{subject} {min(store.attrs['shown_share'], 1):.0%} of the measured EPR")
    return figure
