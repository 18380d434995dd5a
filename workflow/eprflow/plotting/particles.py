"""Discs of any kinds, in any geometry: snapshots, maps and profiles split by species, and trails."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from eprflow.config.stages import Style
from eprflow.physics.geometry import Geometry, is_present, is_recentred, minimum_image, modulo
from eprflow.plotting.marks import at_resolution, band, currents, discs, heat, radii, scene, shows_nothing
from eprflow.plotting.style import (
    COLOURS,
    EMPTY,
    GREY,
    QUANTITIES,
    canvas,
    colour_bar,
    describe,
    plain,
    remark,
    scale,
    sigma,
)
from eprflow.storage.fields import species_names

SHADES = {"x": "#444444", "g": "#999999", "p": "#d0d0d0"}
ALONG = {"wall": "distance to the nearest wall", "radius": "distance from the centre", "packing": "local packing"}
TITLES = {
    "epr_total": "Total EPR",
    "epr_system": "System EPR",
    "epr_total_g": "Orientational total EPR",
    "div_v_g": "Orientational system EPR",
}
MOMENTS = 3  # panels of trails

Stores = list[xr.Dataset]


def _shown(store: xr.Dataset) -> tuple[str, str]:
    """The total and the system EPR; or their orientational parts, where those are all that is known."""
    whole = any(str(name).startswith("epr_system") for name in store.data_vars)
    return ("epr_total", "epr_system") if whole else ("epr_total_g", "div_v_g")


def _title(store: xr.Dataset, resolution: float) -> str:
    return describe(store.attrs) + (f", {sigma(resolution)}" if resolution else "")


def _caveat(store: xr.Dataset, name: str) -> str:
    """Nothing holds an observed system's ∇·v to a mean of zero, and no bound covers it."""
    return " (qualitative)" if name == "epr_system" and "evidence" in store.attrs else ""


def _colour(species: int) -> str:
    return COLOURS[species % len(COLOURS)]


def _reach(x: np.ndarray, store: xr.Dataset) -> float:
    return float(np.abs(x).max() + 1.5 * np.max(radii(store)))


def _headings(axis: Axes, shown: xr.Dataset, kinds: np.ndarray) -> None:
    """The direction of g; or, where there is none, that of the learned current."""
    name = next(name for name in ("g", "v_x", "p") if name in shown)
    x, vectors = shown["x"].values, shown[name].values
    # A passive particle's g is noise, and would only distract.
    swims = np.array([own.get("v0", shown.attrs["v0"]) != 0 for own in shown.attrs.get("species", [{}])])[kinds]
    swims |= not swims.any()
    heading = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)
    tips = x + heading * np.reshape(radii(shown), (-1, 1))
    axis.add_collection(LineCollection(list(np.stack([x, tips], 1)[swims]), colors="black", linewidths=0.5))
    axis.set_title(f"Particles, with the direction of ${name}$")


def snapshot(style: Style, fields: Stores, resolution: float) -> Figure:
    present = is_present(fields[0]["x"].values)
    fullest = len(present) - 1 - int(present.sum(-1)[::-1].argmax())
    shown = at_resolution(fields[0], resolution).isel(sample=fullest).load().isel(particle=present[fullest])
    x, radius, names = shown["x"].values, radii(shown), species_names(shown.attrs)
    figure, axes = canvas(1, 3, 2.65)
    kinds = shown["species"].values if "species" in shown.coords else np.zeros(len(x), int)
    discs(axes[0, 0], x, radius, facecolors=[_colour(kind) for kind in kinds], alpha=0.75)
    is_blank = shows_nothing(fields[0])
    if is_blank and "g" not in shown:
        axes[0, 0].set_title("Particles")
    else:
        _headings(axes[0, 0], shown, kinds)
    scene(axes[0, 0], shown.attrs, _reach(x, shown))
    if names:
        keys = [Patch(color=_colour(number), alpha=0.75, label=plain(name)) for number, name in enumerate(names)]
        axes[0, 0].legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)
    for axis, name in zip(axes[0, 1:], _shown(shown), strict=True):
        axis.set_title(TITLES[name] + _caveat(shown, name))
        if is_blank:
            scene(axis, shown.attrs, _reach(x, shown))
            remark(axis)
            continue
        label, signed = QUANTITIES[name]
        colours = scale([shown[name]], signed, style, 0.96)
        discs(axis, x, radius, shown[name].values, colours)
        scene(axis, shown.attrs, _reach(x, shown), colours.background)
        colour_bar(axis, colours, label, shrink=0.7)
    figure.suptitle(_title(shown, resolution))
    return figure


def averaged(style: Style, maps: Stores, resolution: float) -> Figure:
    """A row for each species, on shared scales."""
    store = at_resolution(maps[0], resolution)
    names, quantities = species_names(store.attrs), _shown(store)
    is_blank = shows_nothing(store)
    flow = ["speed_x", "v_x_along_x", "v_x_along_y"] if "v_x_along_x" in store and not is_blank else []
    keys = ("count", *quantities, *flow)
    rows = [{key: store[f"{key}_by_species"].isel(species=number) for key in keys} for number in range(len(names))]
    rows = rows or [{key: store[key] for key in keys}]
    cell = np.prod([float(store[dim][1] - store[dim][0]) for dim in store["count"].dims])
    per_area = store.attrs["n_snapshots"] * store.attrs["rotations"] * cell
    figure, axes = canvas(len(rows), 3, 0.5 + 1.85 * len(rows))
    columns = [("number density", False, [row["count"] / per_area for row in rows])]
    columns += [
        (f"mean {QUANTITIES[key].label}{_caveat(store, key)}", QUANTITIES[key].signed, [row[key] for row in rows])
        for key in quantities
    ]
    for number, (column, (label, signed, panels)) in enumerate(zip(axes.T, columns, strict=True)):
        if is_blank and number:
            for axis in column:
                scene(axis, store.attrs, float(abs(store["x"]).max()), EMPTY)
                remark(axis)
            column[0].set_title(label)
            continue
        colours = scale(panels, signed, style, 0.98)
        for axis, values in zip(column, panels, strict=True):
            heat(axis, values, colours)
            scene(axis, store.attrs, float(abs(store["x"]).max()), EMPTY)
        colour_bar(column, colours, label, shrink=0.75, aspect=16 * len(rows))
    for axis, name in zip(axes[:, 0], names, strict=False):
        axis.set_ylabel(plain(name))
    for axis, row in zip(axes[:, 0], rows if flow else (), strict=False):
        currents(axis, row["count"], *(row[key] for key in flow))
    centred, arrows = "recentred " if is_recentred(store.attrs) else "", "; arrows are the current" if flow else ""
    figure.suptitle(
        f"{_title(store, resolution)}: {store.attrs['n_snapshots']} {centred}snapshots; empty cells are grey{arrows}"
    )
    return figure


def _bars(axis: Axes, summary: pd.DataFrame, names: list[str]) -> None:
    """Each species' total EPR, stacked by block, beside the exact mean over all."""
    values = summary.set_index("quantity")["value"]
    stem = "epr_total" if any(f"epr_total_{block}" in values for block in SHADES) else "epr_bound"
    suffixes, bottom = [f"[{name}]" for name in names] + [""], 0
    for block, shade in SHADES.items():
        if f"{stem}_{block}" in values:
            heights = np.array([max(values.get(f"{stem}_{block}{suffix}", 0), 0) for suffix in suffixes])
            axis.bar([*map(plain, names), "all"], heights, 0.6, bottom=bottom, color=shade, label=f"in ${block}$")
            bottom = bottom + heights
    if "epr_exact" in values:
        axis.hlines(values["epr_exact"], len(names) - 0.4, len(names) + 0.4, COLOURS[1], label="exact")
    axis.set_ylabel("EPR per particle" if stem == "epr_total" else "bound per particle")
    axis.set(ylim=(0, 1.45 * axis.get_ylim()[1]), xlim=(-0.8, len(names) + 0.8))
    axis.legend(loc="upper center", ncols=2, columnspacing=1, handlelength=1.2)


def profiles(style: Style, profiles: Stores, summaries: pd.DataFrame, resolution: float) -> Figure:
    store = at_resolution(profiles[0], resolution)
    along, names = next(name for name in ALONG if name in store.dims), species_names(store.attrs)
    name = _shown(store)[0]
    figure, axes = canvas(1, 3, 2.4)
    where, how_much, parts = axes[0]
    for number, label in enumerate(names or ["all"]):
        own, key = (store.isel(species=number), f"by_{along}_and_species") if names else (store, f"by_{along}")
        where.plot(
            own[along], own[f"count_{key}"] / own[f"count_{key}"].sum(), color=_colour(number), label=plain(label)
        )
        band(how_much, own, f"{name}_{key}", color=_colour(number))
    place = "distance to the view's edge" if store.attrs.get("open_view") else ALONG[along]
    occupied = store[along][store[f"count_by_{along}"] > 0]
    for axis, label in ((where, "share of the particles"), (how_much, f"mean {QUANTITIES[name].label}")):
        axis.set(xlabel=place, ylabel=label, xlim=(0, float(occupied.max())), ylim=(0, None))
    if names:
        where.legend()
    _bars(parts, summaries[summaries["resolution"].isin([0, resolution])], names)
    if "evidence" in store.attrs and store[f"{name}_by_{along}"].max() <= 0:
        parts.legend([])
        for axis in (how_much, parts):
            axis.set_yticks([0])
            remark(axis)
    figure.suptitle(_title(store, resolution))
    return figure


def trails(style: Style, movie: Stores) -> Figure:
    """Consecutive stretches of one path. Each trail ends at its particle."""
    store = movie[0].load()
    periods, time = Geometry.from_attributes(store.attrs).periods, store["time"].values
    stretches = np.array_split(np.arange(store.sizes["sample"]), min(MOMENTS, max(store.sizes["sample"] // 2, 1)))
    figure, axes = canvas(2, len(stretches), 4.75)
    for row, name in zip(axes, _shown(store), strict=True):
        label, signed = QUANTITIES[name]
        colours = scale([store[name]], signed, style, 0.98)
        for axis, own in zip(row, stretches, strict=True):
            x, values = store["x"].values[own], store[name].values[own]
            start = modulo(x[:-1], periods)
            segments = np.stack([start, start + minimum_image(np.diff(x, axis=0), periods)], 2).reshape(-1, 2, 2)
            shades = colours.colours.to_rgba(((values[1:] + values[:-1]) / 2).ravel())
            discs(axis, x[-1], radii(store), facecolors="none", edgecolors=GREY, linewidths=0.4)
            axis.add_collection(
                LineCollection(list(segments), colors=shades, linewidths=1.3, capstyle="round", rasterized=True)
            )
            scene(axis, store.attrs, _reach(store["x"].values, store), colours.background)
        colour_bar(row, colours, label)
    for axis, own in zip(axes[0], stretches, strict=True):
        axis.set_title(f"$t$ = {time[own[0]] - time[0]:.3g} to {time[own[-1]] - time[0]:.3g}")
    figure.suptitle(f"{describe(store.attrs)}: trails coloured by the total EPR, and below by the system EPR")
    return figure
