"""Figures and movies of periodic systems, such as motility-induced phase separation (MIPS)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from eprflow.config.stages import Style
from eprflow.errors import EprflowError
from eprflow.physics.geometry import ball_volume, recentred
from eprflow.plotting.panels import (
    SATURATION,
    at_resolution,
    band,
    colour_bar,
    colour_scale,
    heat_maps,
    spacings,
    ticks_at,
)
from eprflow.plotting.scenes import PALE, Snapshot, background, frame, paint, scene, snapshot_view, title
from eprflow.plotting.style import (
    COLOURS,
    EMPTY,
    GREY,
    LABELS,
    WIDTH,
    Stores,
    canvas,
    describe,
    footnote,
    nth_colour,
    remark,
    sigma,
)
from eprflow.storage.fields import is_observed, is_on_a_line, scalars
from eprflow.storage.views import View

SHOWN = ("speed_g", "div_v_g")
WINDOW = 2.5  # radii, over which maps are smoothed: a single cell of the gas holds too few particles
FAINT = 1e-3  # of the mean count: a window that holds less is empty
ZOOM = 56  # radii: the side of the close-up of the interface


def latest(store: xr.Dataset, resolution: float, inches: float = math.inf, **choice: Any) -> Snapshot:
    """Return the last sample, centred on its cluster."""
    last, view = at_resolution(store, resolution).isel(sample=-1), snapshot_view(store, **choice)
    return Snapshot(last.assign(x=(last["x"].dims, recentred(last["x"].values, view.geometry))), view, inches)


def age(snapshot: Snapshot) -> str:
    time, gamma = float(snapshot.fields["time"]), snapshot.fields.attrs.get("gamma")
    return rf"$\gamma t = {time * gamma:.3g}$" if gamma else f"$t = {time:.6g}$"


def note_enlargement(figure: Figure, snapshots: Sequence[Snapshot]) -> None:
    if any(shown.enlarged > 1 for shown in snapshots):
        texts = [f"{shown.enlarged:.2g}" for shown in snapshots]
        listed = ", ".join(texts) if len(set(texts)) > 1 else texts[0]
        footnote(figure, f"Discs are drawn at {listed} times their radius.")


def snapshot(style: Style, fields: Stores, resolutions: list[float], **choice: Any) -> Figure:
    """Draw one snapshot with its orientational current and system EPR, in a row for each resolution."""
    figure, axes = canvas(len(resolutions), 3, 0.35 + 2.1 * len(resolutions))
    for row, resolution in zip(axes, resolutions, strict=True):
        shown = latest(fields[0], resolution, WIDTH / 4, **choice)
        shown.draw(row[0], COLOURS[0])
        scene(row[0], shown.view)
        row[0].set_ylabel(sigma(resolution))
        for axis, name in zip(row[1:], SHOWN, strict=True):
            paint([axis], [shown], name, style, shrink=0.75)
    for axis, text in zip(axes[0], ("Particles", "Orientational current", "Orientational system EPR"), strict=True):
        axis.set_title(text)
    note_enlargement(figure, [shown])
    title(figure, f"{describe(fields[0])}, {age(shown)}", shown.view)
    return figure


def _smoothed(values: xr.DataArray, count: xr.DataArray, view: View) -> xr.DataArray:
    """Average a map over a Gaussian window, in which each cell weighs by its `count`."""
    width, (rows, columns) = WINDOW * view.attributes["radius"], values.shape
    # The map of a tilted box does not continue at its opposite edge, so zeros keep the window from wrapping round.
    shape = (2 * rows, 2 * columns) if view.geometry.tilt else (rows, columns)
    waves = [2 * np.pi * np.fft.fftfreq(size, spacing) for size, spacing in zip(shape, spacings(values), strict=True)]
    window = np.exp(-(width**2) * (waves[0][:, None] ** 2 + waves[1] ** 2) / 2)
    parts = (values * count).fillna(0), count
    total, weight = (np.fft.ifft2(np.fft.fft2(part, shape) * window).real[:rows, :columns] for part in parts)
    return values.copy(data=total / np.where(weight > FAINT * weight.mean(), weight, np.nan))


def averaged(style: Style, maps: Stores, resolutions: list[float]) -> Figure:
    """Draw smoothed maps about the recentred cluster, in a row for each resolution."""
    figure, axes = canvas(len(resolutions), 3, 0.35 + 1.9 * len(resolutions))
    view, count, snapshots = View(maps[0]), maps[0]["count"], maps[0].attrs["n_snapshots"]
    particle_volume = ball_volume(view.attributes["radius"], len(view.geometry.box))
    packing = count * particle_volume / (math.prod(spacings(count)) * view.depth * snapshots)
    for row, resolution in zip(axes, resolutions, strict=True):
        means = at_resolution(maps[0], resolution)
        panels = {"packing fraction": _smoothed(packing, xr.ones_like(count), view)}
        panels |= {f"mean {LABELS[name]}": _smoothed(means[name], count, view) for name in SHOWN}
        for axis, (label, values) in zip(row, panels.items(), strict=True):
            heat_maps([axis], [values], label, style, shrink=0.75)
            scene(axis, view, ground=EMPTY)
        row[0].set_ylabel(sigma(resolution))
    text = f"{describe(maps[0])}: {snapshots} recentred snapshots, in a Gaussian window of {WINDOW:g} radii"
    title(figure, text, view)
    return figure


def _on_interface(x: np.ndarray, box: np.ndarray, side: float) -> np.ndarray:
    """Return the corner of the window whose two halves differ most in their number of particles."""
    bins = np.maximum((2 * box / side).astype(int), 2)
    counts = np.histogramdd(x, bins, [(0, box[0]), (0, box[1])])[0]
    halves = counts[:, 1:] + counts[:, :-1]
    contrast = np.abs(halves[1:] - halves[:-1])
    return np.minimum(np.array(np.unravel_index(contrast.argmax(), contrast.shape)) * box / bins, box - side)


def flow(style: Style, fields: Stores, resolution: float, **choice: Any) -> Figure:
    """Draw arrows of the orientational current beside those of the orientations, with a close-up of the interface."""
    shown = latest(fields[0], resolution, **choice)
    view, radius = shown.view, fields[0].attrs["radius"]
    box = view.in_plane(view.geometry.box)
    side = min(ZOOM * radius, box.min() / 2)
    corner = _on_interface(shown.x, box, side)
    inside = np.all((shown.x > corner - 2 * radius) & (shown.x < corner + side + 2 * radius), axis=1)
    close_up = Snapshot(shown.fields.drop_vars("bonds", errors="ignore").isel(particle=inside), view)
    figure, axes = canvas(2, 2, 6.5)
    for (whole, zoom), name in zip(axes.T, ("v_g", "g"), strict=True):
        scale = colour_scale([np.linalg.norm(shown.fields[name].values, axis=-1)], style, 0.97)
        shown.arrows(whole, name, scale, width=0.9)
        close_up.draw(zoom, PALE, linewidths=0)
        close_up.arrows(zoom, name, scale, width=0.24)
        whole.add_patch(Rectangle(tuple(corner), side, side, fill=False, edgecolor=COLOURS[1], linewidth=1.2))
        scene(whole, view)
        frame(zoom, corner, corner + side)
        whole.set_title(f"Arrows of ${name}$")
        zoom.set_title("The marked window")
        colour_bar([whole, zoom], scale, f"$|{name}|$", shrink=0.5, aspect=25)
    title(figure, f"{describe(fields[0])}, {sigma(resolution)}, {age(shown)}", view)
    return figure


def film(style: Style, movie: Stores, **choice: Any) -> Iterator[Figure]:
    """Yield the same figure for each frame of a trajectory, with the particles coloured by two fields."""
    store, view = movie[0], snapshot_view(movie[0], **choice)
    if is_on_a_line(store):
        raise EprflowError("tracks along one axis give no movie; the viewer in results/index.html plays them")
    figure, (axes,) = canvas(1, 2, 3.6, 8.0)
    ends, scales = store.isel(sample=[0, -1]), {}
    reach = float(abs(store["x"]).max()) + store.attrs["radius"] if view.geometry.box is None else 0.0
    for axis, name in zip(axes, ("epr_total", "epr_system") if is_observed(store) else SHOWN, strict=True):
        scales[name] = colour_scale([scalars(ends)[name]], style, SATURATION)
        scene(axis, view, reach, background(scales[name]))
        colour_bar([axis], scales[name], LABELS[name])
    for sample in range(store.sizes["sample"]):
        shown, artists = Snapshot(store.isel(sample=sample), view), []
        for axis, (name, scale) in zip(axes, scales.items(), strict=True):
            artists += shown.draw(axis, scale.to_rgba(shown.scalars[name]))
        title(figure, f"{describe(store, store.attrs['resolution'])}, {age(shown)}", view)
        yield figure
        for artist in artists:
            artist.remove()


def against_resolution(style: Style, profiles: Stores, summaries: pd.DataFrame) -> Figure:
    """Draw the orientational system EPR against local density and depth, and its mean against the resolution."""
    store, gamma = profiles[0], profiles[0].attrs["gamma"]
    figure, ((by_packing, by_depth, overall),) = canvas(1, 3, 2.7)
    means = summaries[summaries["quantity"] == "div_v_g_over_gamma"]
    for number, (_, row) in enumerate(means.iterrows()):
        curves, colour = store.sel(resolution=row["resolution"], method="nearest"), nth_colour(number)
        band(by_packing, curves, "div_v_g_by_packing", gamma, color=colour, label=sigma(row["resolution"]))
        band(by_depth, curves, "div_v_g_by_depth", gamma, color=colour)
        overall.errorbar(row["resolution"], row["value"], 2 * row["stderr"], fmt="o", color=colour)
    by_packing.set(xlabel="local packing fraction", ylabel=r"$\nabla_g\cdot v_g\,/\,\gamma$")
    by_depth.set(xlabel="distance to the interface\n(dense phase < 0)")
    if store["count_by_depth"].any():
        by_depth.axvline(0, color=GREY, linewidth=0.5)
    else:
        by_depth.tick_params(which="both", left=False, bottom=False, labelleft=False, labelbottom=False)
        remark(by_depth, "No interface\nwas found.")
    overall.set(xlabel=r"resolution $\sigma_x$", ylabel="mean over all particles")
    ticks_at(overall, means["resolution"].tolist())
    if (means["value"] > 0).all():
        for axis in figure.axes:
            axis.set_yscale("log")
        for axis in (by_packing, by_depth):  # a band that reaches zero must not stretch the axis
            axis.set_ylim(bottom=max(axis.get_ylim()[0], means["value"].min() / 100))
    limit = summaries.loc[summaries["quantity"] == "force_divergence", "value"] / gamma
    if len(limit) and store.attrs["eps"] == 0:
        line = overall.axhline(limit.iloc[0], color="black", linestyle="--", linewidth=0.8)
        text = rf"exact as $\sigma_x \to 0$: {limit.iloc[0]:,.0f}"
        overall.annotate(text, (0.5, 0), (0, -4), line, "offset points", ha="center", va="top")
    figure.legend(loc="outside upper center", ncols=6, title=describe(store))
    return figure
