"""Snapshots and maps of periodic systems, such as MIPS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.physics.geometry import Geometry, recentred
from eprflow.plotting.marks import at_resolution, discs, heat, radii, scene
from eprflow.plotting.style import (
    COLOURS,
    EMPTY,
    QUANTITIES,
    canvas,
    colour_bar,
    describe,
    scale,
    sigma,
    square_panels,
)
from eprflow.storage.fields import scalars

SHOWN = ("speed_g", "div_v_g")
BACKGROUND = {False: "white", True: "#b4b4b4"}  # by signedness: near-zero discs of a diverging map are white

Stores = list[xr.Dataset]


def latest(store: xr.Dataset, resolution: float) -> xr.Dataset:
    """The last sample, centred on its cluster."""
    snapshot = at_resolution(store, resolution).isel(sample=-1).load()
    return snapshot.assign(x=(snapshot["x"].dims, recentred(snapshot["x"].values, Geometry.of(store.attrs))))


def age(snapshot: xr.Dataset) -> str:
    return rf"$\gamma t = {float(snapshot['time']) * snapshot.attrs['gamma']:.3g}$"


def paint(axes: Sequence[Axes], snapshots: Sequence[xr.Dataset], name: str, style: Style, **bar: Any) -> None:
    """Snapshots coloured by one quantity, on one scale."""
    label, signed = QUANTITIES[name]
    values = [scalars(snapshot)[name] for snapshot in snapshots]
    shown = scale([np.concatenate(values)], signed, style, 0.96)
    for axis, snapshot, own in zip(axes, snapshots, values, strict=True):
        discs(axis, snapshot["x"].values, radii(snapshot), own, shown)
        scene(axis, snapshot.attrs, background=BACKGROUND[signed])
    colour_bar(axes, shown, label, **bar)


def snapshot(style: Style, fields: Stores, resolutions: list[float]) -> Figure:
    figure, axes = canvas(len(resolutions), 3, 0.35 + 2.1 * len(resolutions))
    for row, resolution in zip(axes, resolutions, strict=True):
        shown = latest(fields[0], resolution)
        discs(row[0], shown["x"].values, radii(shown), facecolors=COLOURS[0])
        scene(row[0], shown.attrs)
        row[0].set_ylabel(sigma(resolution))
        for axis, name in zip(row[1:], SHOWN, strict=True):
            paint([axis], [shown], name, style, shrink=0.75)
    for axis, title in zip(axes[0], ("Particles", "Orientational current", "Orientational system EPR"), strict=True):
        axis.set_title(title)
    figure.suptitle(f"{describe(shown.attrs)}, {age(shown)}")
    return figure


def transfer(style: Style, fields: Stores, resolution: float) -> Figure:
    figure, axes = square_panels(2, len(fields))
    snapshots = [latest(store, resolution) for store in fields]
    for row, name in zip(axes, SHOWN, strict=True):
        paint(row, snapshots, name, style, aspect=12)
    for axis, store in zip(axes[0], fields, strict=True):
        axis.set_title(describe(store.attrs).replace(", ", "\n") if len(fields) > 4 else describe(store.attrs))
    figure.suptitle(f"One model at {sigma(resolution)}, {age(snapshots[0])}")
    return figure


def averaged(style: Style, maps: Stores, resolutions: list[float]) -> Figure:
    figure, axes = canvas(len(resolutions), 3, 0.35 + 1.9 * len(resolutions))
    box, attributes = maps[0].attrs["box"], maps[0].attrs
    cell = np.prod(box) / maps[0]["count"].size
    packing = maps[0]["count"] * np.pi * attributes["radius"] ** 2 / (cell * attributes["n_snapshots"])
    for row, resolution in zip(axes, resolutions, strict=True):
        means = at_resolution(maps[0], resolution)
        panels = [(packing, "packing fraction", False)]
        panels += [(means[name], f"mean {QUANTITIES[name].label}", QUANTITIES[name].signed) for name in SHOWN]
        for axis, (values, label, signed) in zip(row, panels, strict=True):
            shown = scale([values], signed, style, 0.96)
            heat(axis, values, shown)
            scene(axis, attributes, background=EMPTY)
            colour_bar(axis, shown, label, shrink=0.75)
        row[0].set_ylabel(sigma(resolution))
    figure.suptitle(f"{describe(attributes)}: {attributes['n_snapshots']} recentred snapshots; empty cells are grey")
    return figure
