"""Movies. Each drawer yields one figure again and again, updated for the next frame."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.marks import discs, radii, scene
from eprflow.plotting.periodic import SHOWN, age
from eprflow.plotting.ring import axes_of_plane, streamlines
from eprflow.plotting.style import COLOURS, QUANTITIES, canvas, colour_bar, describe, scale, sigma
from eprflow.storage.fields import scalars

TRAIL, MOST_FRAMES = 12, 400


def particles(style: Style, movie: list[xr.Dataset]) -> Iterator[Figure]:
    store = movie[0]
    figure, axes = canvas(1, 2, 3.6, 8.0)
    layers = []
    names = ("epr_total", "epr_system") if "evidence" in store.attrs else SHOWN
    for axis, name in zip(axes[0], names, strict=True):
        label, signed = QUANTITIES[name]
        shown = scale([scalars(store.isel(sample=[0, -1]))[name]], signed, style, 0.96)
        layers.append((name, shown, discs(axis, store["x"][0].values, radii(store))))
        scene(axis, store.attrs, background=shown.background)
        colour_bar(axis, shown, label)
    for sample in range(store.sizes["sample"]):
        snapshot = store.isel(sample=sample)
        for name, shown, layer in layers:
            layer.set(offsets=snapshot["x"].values, facecolor=shown.colours.to_rgba(scalars(snapshot)[name]))
        figure.suptitle(f"{describe(store.attrs)}, {sigma(store.attrs['resolution'])}, {age(snapshot)}")
        yield figure


def ring(style: Style, flow: list[xr.Dataset], plane: list[xr.Dataset]) -> Iterator[Figure]:
    store = flow[0].load()
    figure, axes = canvas(1, 2, 3.2, 8.0)
    streamlines(axes[0, 1], plane[0], color="#dddddd", linewidth=0.4)
    layers = []
    titles = {"forward": "Stochastic dynamics", "flow": "Probability flow"}
    for axis, (kind, title), colour in zip(axes[0], titles.items(), COLOURS, strict=False):
        points = np.stack([store[f"{kind}_{part}"].values[:, :, 0, 0] for part in "xg"], -1)
        layers.append((points, axis.scatter([], [], 1, colour, alpha=0.4), axis.scatter([], [], 12, colour)))
        axes_of_plane(axis, store, title)
    for now in range(min(store.sizes["frame"], MOST_FRAMES)):
        for points, trail, head in layers:
            trail.set_offsets(points[:, max(now - TRAIL, 0) : now + 1].reshape(-1, 2))
            head.set_offsets(points[:, now])
        figure.suptitle(f"$t = {float(store['time'][now]):.1f}$")
        yield figure
