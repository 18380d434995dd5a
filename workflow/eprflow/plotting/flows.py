"""The density, the flow and the local EPR of one bead, of a few, or of a time series, on axes with units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.channels import names_of
from eprflow.plotting.marks import density, heat, shows_nothing
from eprflow.plotting.style import (
    COLOURS,
    EMPTY,
    GREY,
    canvas,
    colour_bar,
    remark,
    rounded_like,
    scale,
    two_storeys,
)

ARROWS, FEWER_ARROWS = 18, 10  # along each side of a map, and of a single particle's small one
SHORTEST = 0.08  # of the longest arrow; shorter ones would be dots
MOST_STRETCHED = 3  # the ratio of a map's sides up to which both get the same scale
ROOM_FOR_NAMES = 80  # characters side by side; more are slanted
MOST_NAMED = 16  # channels, up to which the weights are labelled by name
MAP_HEIGHT = 3.1  # inches
LONGEST_LABEL = 36  # characters of a name along an axis
ANGLE_TICKS = {0: "0", math.pi: "π", 2 * math.pi: "2π"}
MARGIN = 0.03  # of a map's side, so that a bead which sticks at its edge stays visible
NEGLIGIBLE = 0.01  # of the largest EPR among a few particles. Below it a particle's current is noise
LOCAL_EPR = "local EPR"


def _arrows(axis: Axes, cells: xr.Dataset, most: int) -> None:
    """Draw the probability current, summed over a few cells each. The two axes may have different units."""
    if "v_x_along_x" not in cells:
        return
    count = cells["count"].values
    size = math.ceil(len(count) / most)
    blocks = len(count) // size
    kept = slice(first := (len(count) - blocks * size) // 2, first + blocks * size)
    x, y = (cells[dim].values[kept].reshape(blocks, size).mean(1) for dim in "xy")
    currents = (np.nan_to_num(count * cells[f"v_x_along_{dim}"].values)[kept, kept] for dim in "xy")
    u, v = (current.reshape(blocks, size, blocks, size).sum((1, 3)) for current in currents)
    lengths = np.hypot(u / (x[1] - x[0]), v / (y[1] - y[0]))
    if not (longest := lengths.max()) > 0:
        return
    i, j = np.nonzero(lengths > SHORTEST * longest)
    look: Any = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle", "width": 0.15 / most}
    look |= {"color": "white", "edgecolor": "black", "linewidth": 0.25, "headwidth": 3.5, "headlength": 4}
    axis.quiver(x[i], y[j], 1.2 * u[i, j] / longest, 1.2 * v[i, j] / longest, headaxislength=3.6, **look)


def _shape(axis: Axes, cells: xr.Dataset, same_unit: bool) -> None:
    width, height = (float(np.ptp(cells[dim].values)) for dim in "xy")
    axis.set_box_aspect(np.clip(height / width, 1 / MOST_STRETCHED, MOST_STRETCHED) if same_unit else 1)
    axis.locator_params(nbins=4)


def _coloured(axis: Axes, values: xr.DataArray, label: str, style: Style) -> None:
    colours = scale([values], False, style)
    heat(axis, values, colours)
    colour_bar(axis, colours, label, cax=axis.inset_axes((1.03, 0, 0.04, 1)))


def _maps(axes: Sequence[Axes], cells: xr.Dataset, labels: Sequence[str], style: Style, same_unit: bool) -> None:
    """Draw the density with the current, and the local EPR."""
    where, how_much = axes
    _coloured(where, density(cells).where(cells["count"] > 0), "probability density", style)
    if shows_nothing(cells):
        where.set_title("Density")
        how_much.set(xlim=where.get_xlim(), ylim=where.get_ylim(), facecolor=EMPTY)
        remark(how_much)
    else:
        where.set_title("Density, with the probability current" if "v_x_along_x" in cells else "Density")
        _coloured(how_much, cells["epr_total"], LOCAL_EPR, style)
        _arrows(where, cells, ARROWS)
    how_much.set_title("Entropy production at each place")
    for axis in axes:
        axis.set(xlabel=labels[0], ylabel=labels[1])
        _shape(axis, cells, same_unit)


def _in_users_coordinates(cells: xr.Dataset, origin: Sequence[float]) -> xr.Dataset:
    return cells.assign_coords({dim: cells[dim].values + shift for dim, shift in zip("xy", origin, strict=True)})


def _close_ups(axes: Sequence[Axes], store: xr.Dataset, style: Style) -> None:
    """Draw each particle's local EPR and current, over the places that it visits."""
    colours, means = scale([store["close_up_epr_total"]], False, style), store["epr_total_by_particle"].values
    names = [str(name).removeprefix("close_up_") for name in store if str(name).startswith("close_up_")]
    for number, axis in enumerate(axes):
        arrays = {name: store[f"close_up_{name}"].values[number] for name in names}
        centres = {dim: arrays.pop(dim) for dim in "xy"}
        cells = xr.Dataset({name: (("x", "y"), values) for name, values in arrays.items()}, centres)
        cells = _in_users_coordinates(cells, store.attrs.get("origin", (0, 0)))
        heat(axis, cells["epr_total"], colours)
        if means[number] > NEGLIGIBLE * np.nanmax(means):
            _arrows(axis, cells, FEWER_ARROWS)
        _shape(axis, cells, same_unit=True)
        axis.locator_params(nbins=2)
        axis.set_title(
            f"mean {rounded_like(means[number], np.nanmax(means)):g}" if np.isfinite(means[number]) else "not seen"
        )
    colour_bar(axes, colours, LOCAL_EPR, aspect=12)


def beads(style: Style, maps: list[xr.Dataset]) -> Figure:
    """One bead or a few. Several may be far apart, so each also gets a map of its own."""
    store = maps[0].load()
    if "particle" in store.dims and not shows_nothing(store):
        figure, above, below = two_storeys(MAP_HEIGHT, 2)
        _close_ups(below.subplots(1, store.sizes["particle"]), store, style)
        below.suptitle("Each particle alone: its local EPR, and its current on a scale of its own", fontsize=8)
        axes = above.subplots(1, 2)
    else:
        figure, (axes,) = canvas(1, 2, MAP_HEIGHT)
    _maps(axes, _in_users_coordinates(store, store.attrs.get("origin", (0, 0))), "xy", style, same_unit=True)
    for axis in axes:
        widened = [
            np.add(ends, MARGIN * np.ptp(ends) * np.array([-1, 1])) for ends in (axis.get_xlim(), axis.get_ylim())
        ]
        axis.set(xlim=widened[0], ylim=widened[1])
    return figure


def _mark_angles(axes: Sequence[Axes], store: xr.Dataset) -> None:
    for channel, dim in zip(store.attrs["shown_channels"], "xy", strict=False):
        for axis in axes if channel in store.attrs.get("angles", ()) else ():
            getattr(axis, f"set_{dim}ticks")(list(ANGLE_TICKS), list(ANGLE_TICKS.values()))


def _curves(store: xr.Dataset, label: str) -> Figure:
    panels = {"probability density": density(store), "current velocity": store["v_x_along_x"]}
    panels[LOCAL_EPR] = store["epr_total"]
    if is_blank := shows_nothing(store):
        del panels["current velocity"]
    figure, axes = canvas(1, len(panels), 2.2, sharex=True)
    for axis, (name, values) in zip(axes[0], panels.items(), strict=True):
        axis.axhline(0, color=GREY, linewidth=0.5)
        axis.set(xlabel=label, ylabel=name)
        if is_blank and name == LOCAL_EPR:
            axis.set(yticks=[0], ylim=(-0.05, 1))
            remark(axis)
        else:
            axis.plot(store["x"].values, values.values)
    _mark_angles(axes[0], store)
    return figure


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
        names = names_of(store)
        is_crowded = len(names) * max(map(len, names)) > ROOM_FOR_NAMES
        axis.set_xticks(numbers, names, rotation=40 if is_crowded else 0, ha="right" if is_crowded else "center")
    else:
        axis.set(xlabel="channel, in the order of the data", xlim=(0, len(numbers) + 1))
    axis.axhline(0, color=GREY, linewidth=0.5)
    axis.set(ylabel="weight", title="What the coordinates are made of, with each channel in its standard deviations")
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def series(style: Style, maps: list[xr.Dataset]) -> Figure:
    """The flow in the two most irreversible coordinates, or along the only channel."""
    store = maps[0].load()
    shown, count, angles = store.attrs["shown_channels"], store.sizes["channel"], store.attrs.get("angles", ())
    names = names_of(store, LONGEST_LABEL)
    labels = [names[n] + (", in radians" if n in angles else "") for n in shown]
    if count == 1:
        return _curves(store, labels[0])
    if shown:
        figure, (axes,) = canvas(1, 2, MAP_HEIGHT)
    else:
        figure, above, below = two_storeys(MAP_HEIGHT, 1.8)
        axes, labels = above.subplots(1, 2), [f"{n} coordinate, in standard deviations" for n in ("first", "second")]
        _weights(below.subplots(), store)
    _maps(axes, store, labels, style, same_unit=False)
    _mark_angles(axes, store)
    if count > 2 and store.attrs["shown_share"] > 0:
        subject = f"These two of the {count} channels carry" if shown else "The circulation in this plane carries"
        figure.suptitle(f"{subject} {min(store.attrs['shown_share'], 1):.0%} of the EPR that was found")
    return figure
