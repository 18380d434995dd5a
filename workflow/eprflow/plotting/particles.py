"""Particles of any kinds, in any geometry: snapshots, maps and profiles split by species, and trails."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from eprflow.config.stages import Style
from eprflow.physics.geometry import is_recentred, minimum_image, modulo
from eprflow.plotting import line
from eprflow.plotting.panels import (
    at_resolution,
    band,
    coarse_current,
    colour_bar,
    colour_scale,
    has_no_epr,
    heat_maps,
    maps_by_species,
    quiver,
    spacings,
)
from eprflow.plotting.scenes import Lines, Snapshot, background, paint, scene, snapshot_view, title
from eprflow.plotting.style import COLOURS, EMPTY, LABELS, Stores, canvas, describe, nth_colour, plain, remark
from eprflow.storage.fields import is_observed, is_on_a_line, radii, species_labels, species_names
from eprflow.storage.views import View

SHADES = {"x": "#444444", "g": "#999999", "p": "#d0d0d0"}
COORDINATES = {
    "wall": "distance to the nearest wall",
    "radius": "distance from the centre",
    "packing": "local packing fraction",
}
TITLES = {
    "epr_total": "Total EPR",
    "epr_system": "System EPR",
    "epr_total_g": "Orientational total EPR",
    "div_v_g": "Orientational system EPR",
}
ARROWS = 16  # along each side of a map, at most
STRETCHES = 3  # of time, each of which gets a panel of trails


def _rates(store: xr.Dataset) -> tuple[str, str]:
    """Return the names of the total and the system EPR, or of their orientational parts if only those are known."""
    is_whole = any(str(name).startswith("epr_system") for name in store.data_vars)
    return ("epr_total", "epr_system") if is_whole else ("epr_total_g", "div_v_g")


def _captions(store: xr.Dataset) -> list[str]:
    """Return the name of each species, with its type in the user's file if the name does not hold that."""
    pairs = zip(species_names(store.attrs), map(str, species_labels(store.attrs)), strict=True)
    return [plain(name if label in name else f"{name} ({label})") for name, label in pairs]


def _caveat(store: xr.Dataset, name: str) -> str:
    """No constraint holds an observed system's ∇·v to a mean of zero, and no bound covers it."""
    return " (qualitative)" if name == "epr_system" and is_observed(store) else ""


def _headings(shown: Snapshot, name: str, species: np.ndarray) -> Lines:
    """Return a line from each particle's centre to its rim, along the vector `name`."""
    vectors, attributes = shown.fields[name].values, shown.fields.attrs
    # A passive particle's g is noise, and would only distract.
    speeds = [entry.get("v0", attributes.get("v0")) for entry in attributes.get("species", [{}])]
    swims = np.array([speed != 0 for speed in speeds])[species]
    chosen = np.flatnonzero(swims) if swims.any() else np.arange(len(swims))
    directions = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
    to_rim = shown.view.in_plane(directions) * np.reshape(radii(shown.fields), (-1, 1))
    return Lines(chosen, to_rim[chosen], "white" if shown.bonds else "black", 0.5)


def snapshot(style: Style, fields: Stores, resolution: float, **choice: Any) -> Figure:
    """Draw the last of the fullest frames three times: by species, by total EPR and by system EPR."""
    store, view = at_resolution(fields[0], resolution), snapshot_view(fields[0], **choice)
    counts = view.contains(store["x"].values).sum(-1)
    fullest = store.isel(sample=np.flatnonzero(counts == counts.max())[-1])
    if is_on_a_line(store):
        return line.snapshot(fullest)
    shown = Snapshot(fullest, view)
    figure, ((first, *others),) = canvas(1, 3, 2.65)
    species = shown.fields["species"].values if "species" in store.coords else np.zeros(len(shown.x), int)
    is_blank = has_no_epr(store)
    vector = next((name for name in (["g"] if is_blank else ["g", "v_x", "p"]) if name in store), None)
    headings = [_headings(shown, vector, species)] if vector else []
    shown.draw(first, to_rgba_array(COLOURS)[species % len(COLOURS)], lines=headings, alpha=0.75)
    first.set_title(f"Particles, with the direction of ${vector}$" if vector else "Particles")
    scene(first, view, shown.reach)
    if names := _captions(store):
        keys = [Patch(color=nth_colour(number), alpha=0.75, label=name) for number, name in enumerate(names)]
        first.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)
    for axis, name in zip(others, _rates(store), strict=True):
        axis.set_title(TITLES[name] + _caveat(store, name))
        if is_blank:
            scene(axis, view, shown.reach)
            remark(axis)
        else:
            paint([axis], [shown], name, style, shrink=0.7)
    title(figure, describe(store, resolution), view)
    return figure


def _current(axis: Axes, cells: xr.Dataset, view: View) -> None:
    """Draw the mean current. The mean speed sets the scale, so motion that averages to nothing gives short arrows."""
    names = ["speed_x", *(f"v_x_along_{dim}" for dim in view.axes)]
    speed, right, up = (coarse_current(cells, name, ARROWS) for name in names)
    if longest := max(float(np.hypot(right, up).max()), float(speed.max()) / 2):
        x, y = (speed[dim] for dim in view.axes)
        quiver(axis, x, y, right.T, up.T, scale=longest / min(spacings(speed)), color="white", width=0.007)


def _number_density(cells: xr.Dataset, view: View) -> xr.DataArray:
    """Return the particles per unit area of a plane or a projection, or per unit volume of a slice."""
    entries = view.attributes["n_snapshots"] * view.attributes["rotations"]
    return cells["count"] / (entries * math.prod(spacings(cells["count"])) * (view.depth if view.slab else 1))


def averaged(style: Style, maps: Stores, resolution: float) -> Figure:
    """Draw maps of the density and the mean EPR, in a row for each species and on shared scales."""
    store, view = at_resolution(maps[0], resolution), View(maps[0])
    if is_on_a_line(store):
        return line.averaged(store)
    names, is_blank = _captions(store), has_no_epr(store)
    rows = maps_by_species(store)
    figure, axes = canvas(len(rows), 3, 0.5 + 1.85 * len(rows))
    densities = [_number_density(cells, view) for cells in rows]
    columns = {f"particles per unit {'volume' if view.slab else 'area'}": densities}
    for name in _rates(store):
        columns[f"mean {LABELS[name]}{_caveat(store, name)}"] = [cells[name] for cells in rows]
    for column, (label, panels) in zip(axes.T, columns.items(), strict=True):
        if is_blank and panels is not densities:
            column[0].set_title(label)
            for axis in column:
                remark(axis)
        else:
            heat_maps(column, panels, label, style, 0.98, shrink=0.75, aspect=16 * len(rows))
    for axis in axes.flat:
        scene(axis, view, float(abs(store[view.axes[0]]).max()), EMPTY)
    for axis, name in zip(axes[:, 0], names, strict=False):
        axis.set_ylabel(name)
    sample = f"{store.attrs['n_snapshots']} {'recentred ' if is_recentred(store.attrs) else ''}snapshots"
    text = f"{describe(store, resolution)}: {sample}; empty cells are grey"
    if f"v_x_along_{view.axes[0]}" in store and not is_blank:
        text += "; arrows are the current"
        for axis, cells in zip(axes[:, 0], rows, strict=True):
            _current(axis, cells, view)
    title(figure, text, view)
    return figure


def _bars(axis: Axes, summary: pd.DataFrame, names: list[str]) -> None:
    """Draw each species' total EPR, stacked by variable, beside the exact mean over all particles."""
    values = summary.set_index("quantity")["value"]
    stem = "epr_total" if any(f"epr_total_{variable}" in values for variable in SHADES) else "epr_bound"
    suffixes, bottom = [f"[{name}]" for name in names] + [""], 0
    for variable, shade in SHADES.items():
        if f"{stem}_{variable}" in values:
            heights = np.array([max(values.get(f"{stem}_{variable}{suffix}", 0), 0) for suffix in suffixes])
            axis.bar([*map(plain, names), "all"], heights, 0.6, bottom=bottom, color=shade, label=f"in ${variable}$")
            bottom = bottom + heights
    if "epr_exact" in values:
        axis.hlines(values["epr_exact"], len(names) - 0.4, len(names) + 0.4, COLOURS[1], label="exact")
    axis.set_ylabel("EPR per particle" if stem == "epr_total" else "bound per particle")
    axis.set(ylim=(0, 1.45 * axis.get_ylim()[1]), xlim=(-0.8, len(names) + 0.8))
    axis.legend(loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)


def profiles(style: Style, profiles: Stores, summaries: pd.DataFrame, resolution: float) -> Figure:
    """Draw where each species is and how much entropy it produces there, and the parts of its EPR."""
    store = at_resolution(profiles[0], resolution)
    along, names = next(name for name in COORDINATES if name in store.dims), species_names(store.attrs)
    rate = _rates(store)[0]
    figure, ((where, how_much, parts),) = canvas(1, 3, 2.4)
    for number, label in enumerate(_captions(store) or ["all"]):
        curves, key = (store.isel(species=number), f"by_{along}_and_species") if names else (store, f"by_{along}")
        count = curves[f"count_{key}"]
        where.plot(store[along], count / count.sum(), color=nth_colour(number), label=label)
        band(how_much, curves, f"{rate}_{key}", color=nth_colour(number))
    place = "distance to the edge\nof the field of view" if store.attrs.get("open_view") else COORDINATES[along]
    occupied = store[along].values[store[f"count_by_{along}"].values > 0]
    for axis, label in ((where, "share of the particles"), (how_much, f"mean {LABELS[rate]}")):
        axis.set(xlabel=place, ylabel=label, xlim=(0, max(occupied, default=None)), ylim=(0, None))
        axis.locator_params(axis="x", nbins=5)
    if names:
        where.legend()
    _bars(parts, summaries[summaries["resolution"].isin([0, resolution])], names)
    if is_observed(store) and store[f"{rate}_by_{along}"].max() <= 0:
        parts.legend([])
        for axis in (how_much, parts):
            axis.set_yticks([0])
            remark(axis)
    figure.suptitle(describe(store, resolution))
    return figure


def trails(style: Style, movie: Stores, **choice: Any) -> Figure:
    """Draw the paths over consecutive stretches of time, coloured by EPR. Each trail ends at its particle."""
    store, view = movie[0].load(), snapshot_view(movie[0], **choice)
    periods, time = view.geometry.periods, store["time"].values - store["time"].values[0]
    reach = float(abs(store["x"]).max() + 1.5 * np.max(radii(store)))
    stretches = np.array_split(np.arange(len(time)), min(STRETCHES, max(len(time) // 2, 1)))
    figure, axes = canvas(2, len(stretches), 4.75)
    for row, name in zip(axes, _rates(store), strict=True):
        scale = colour_scale([store[name]], style, 0.98)
        for axis, frames in zip(row, stretches, strict=True):
            x, values = store["x"].values[frames], store[name].values[frames]
            starts = modulo(x[:-1], periods).reshape(-1, x.shape[-1])
            steps = minimum_image(np.diff(x, axis=0), periods).reshape(starts.shape)
            order = view.back_to_front(starts)
            segments = list(view.in_plane(np.stack([starts, starts + steps], 1)[order]))
            shades = scale.to_rgba(((values[1:] + values[:-1]) / 2).ravel()[order])
            Snapshot(store.isel(sample=frames[-1]), view).draw(axis, "none", linewidths=0.4)
            paths = LineCollection(segments, colors=shades, linewidths=1.3, capstyle="round", rasterized=True)
            axis.add_collection(paths)
            scene(axis, view, reach, background(scale))
        colour_bar(row, scale, LABELS[name])
    for axis, frames in zip(axes[0], stretches, strict=True):
        axis.set_title(f"$t$ = {time[frames[0]]:.3g} to {time[frames[-1]]:.3g}")
    title(figure, f"{describe(store)}: trails coloured by the total EPR, and below by the system EPR", view)
    return figure
