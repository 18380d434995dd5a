"""Snapshots and maps of periodic systems, such as MIPS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.physics.geometry import Geometry, recentred
from eprflow.plotting.marks import at_resolution, crowd, enlargement, heat, scene, smoothed
from eprflow.plotting.style import (
    COLOURS,
    EMPTY,
    QUANTITIES,
    WIDTH,
    canvas,
    colour_bar,
    describe,
    scale,
    sigma,
    square_panels,
)
from eprflow.storage.fields import scalars

SHOWN = ("speed_g", "div_v_g")
WINDOW = 2.5  # radii, over which maps are smoothed: a single cell of the gas holds too few particles

Stores = list[xr.Dataset]


def latest(store: xr.Dataset, resolution: float) -> xr.Dataset:
    """The last sample, centred on its cluster."""
    snapshot = at_resolution(store, resolution).isel(sample=-1).load()
    return snapshot.assign(
        x=(snapshot["x"].dims, recentred(snapshot["x"].values, Geometry.from_attributes(store.attrs)))
    )


def age(snapshot: xr.Dataset) -> str:
    return rf"$\gamma t = {float(snapshot['time']) * snapshot.attrs['gamma']:.3g}$"


def paint(
    axes: Sequence[Axes], snapshots: Sequence[xr.Dataset], factors: Sequence[float], name: str, style: Style, **bar: Any
) -> None:
    """Snapshots coloured by one quantity, on one scale, with their discs enlarged by `factors`."""
    label, signed = QUANTITIES[name]
    values = [scalars(snapshot)[name] for snapshot in snapshots]
    shown = scale([np.concatenate(values)], signed, style, 0.96)
    for axis, snapshot, factor, own in zip(axes, snapshots, factors, values, strict=True):
        crowd(axis, snapshot, factor, own, shown)
        scene(axis, snapshot.attrs, background=shown.background)
    colour_bar(axes, shown, label, **bar)


def _admit(figure: Figure, factors: Sequence[float]) -> None:
    if max(factors) > 1:
        texts = [f"{factor:.2g}" for factor in factors]
        listed = ", ".join(texts) if len(set(texts)) > 1 else texts[0]
        figure.supxlabel(f"Discs are drawn at {listed} times their radius.", fontsize=7)


def snapshot(style: Style, fields: Stores, resolutions: list[float]) -> Figure:
    figure, axes = canvas(len(resolutions), 3, 0.35 + 2.1 * len(resolutions))
    factors = [enlargement(fields[0], WIDTH / 4)]
    _admit(figure, factors)
    for row, resolution in zip(axes, resolutions, strict=True):
        shown = latest(fields[0], resolution)
        crowd(row[0], shown, factors[0], facecolors=COLOURS[0])
        scene(row[0], shown.attrs)
        row[0].set_ylabel(sigma(resolution))
        for axis, name in zip(row[1:], SHOWN, strict=True):
            paint([axis], [shown], factors, name, style, shrink=0.75)
    for axis, title in zip(axes[0], ("Particles", "Orientational current", "Orientational system EPR"), strict=True):
        axis.set_title(title)
    figure.suptitle(f"{describe(shown.attrs)}, {age(shown)}")
    return figure


def transfer(style: Style, fields: Stores, resolution: float) -> Figure:
    figure, axes = square_panels(2, len(fields))
    snapshots = [latest(store, resolution) for store in fields]
    factors = [enlargement(store, (figure.get_figwidth() - 1) / len(fields)) for store in fields]
    _admit(figure, factors)
    for row, name in zip(axes, SHOWN, strict=True):
        paint(row, snapshots, factors, name, style, aspect=12)
    for axis, store in zip(axes[0], fields, strict=True):
        axis.set_title(describe(store.attrs).replace(", ", "\n") if len(fields) > 4 else describe(store.attrs))
    figure.suptitle(f"One model at {sigma(resolution)}, {age(snapshots[0])}")
    return figure


def averaged(style: Style, maps: Stores, resolutions: list[float]) -> Figure:
    figure, axes = canvas(len(resolutions), 3, 0.35 + 1.9 * len(resolutions))
    box, attributes = maps[0].attrs["box"], maps[0].attrs
    count, width = maps[0]["count"], WINDOW * attributes["radius"]
    cell = np.prod(box) / count.size
    packing = count * np.pi * attributes["radius"] ** 2 / (cell * attributes["n_snapshots"])
    for row, resolution in zip(axes, resolutions, strict=True):
        means = at_resolution(maps[0], resolution)
        panels = [(smoothed(packing, xr.ones_like(count), width), "packing fraction", False)]
        for name in SHOWN:
            label, signed = QUANTITIES[name]
            panels.append((smoothed(means[name], count, width), f"mean {label}", signed))
        for axis, (values, label, signed) in zip(row, panels, strict=True):
            shown = scale([values], signed, style)
            heat(axis, values, shown)
            scene(axis, attributes, background=EMPTY)
            colour_bar(axis, shown, label, shrink=0.75)
        row[0].set_ylabel(sigma(resolution))
    sample = f"{attributes['n_snapshots']} recentred snapshots"
    figure.suptitle(f"{describe(attributes)}: {sample}, in a Gaussian window of {WINDOW:g} radii")
    return figure
