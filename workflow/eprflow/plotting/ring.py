"""Two particles on a ring, in the phase space of their separation x and their relative propulsion g."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.panels import density, heat_maps, histogram
from eprflow.plotting.style import COLOURS, GREY, LABELS, Stores, canvas, two_rows

G_RANGE = 4.6  # a little over three standard deviations
FLOOR = 1e-3  # of the peak density: below it there were no data to learn from
TRAIL, MOST_FRAMES = 12, 400  # frames of the movie


def _broken_at_wraps(x: np.ndarray, length: float) -> np.ndarray:
    """Put gaps where a periodic coordinate wraps round, so that lines do not cross the picture."""
    return np.where(np.abs(np.diff(x, axis=-1, prepend=x[..., :1])) > length / 2, np.nan, x)


def axes_of_plane(axis: Axes, store: xr.Dataset, title: str = "") -> None:
    axis.set(xlim=(0, store.attrs["box"][0]), ylim=(-G_RANGE, G_RANGE), xlabel="$x$", ylabel="$g$", title=title)


def _panel(axis: Axes, store: xr.Dataset, values: xr.DataArray, label: str, style: Style, title: str = "") -> None:
    heat_maps([axis], [values], label, style, 0.999, shrink=1)
    axes_of_plane(axis, store, title)


def _weighted(maps: xr.Dataset, name: str) -> xr.DataArray:
    return (density(maps) * maps[name]).fillna(0)


def visited(plane: xr.Dataset) -> xr.Dataset:
    """Return the fields with NaN where the stationary density is negligible."""
    return plane.where(plane["exact_density"] > FLOOR * plane["exact_density"].max())


def _streamlines(axis: Axes, plane: xr.Dataset, **options: Any) -> None:
    v_x, v_g = (np.ma.masked_invalid(visited(plane)[name].values.T) for name in ("v_x", "v_g"))
    axis.streamplot(plane["x"].values, plane["g"].values, v_x, v_g, density=(1.2, 2.2), arrowsize=0.5, **options)


def overview(style: Style, flow: Stores, maps: Stores, plane: Stores) -> Figure:
    """Draw trajectories, the stationary density, the probability current and the cycles of the probability flow."""
    figure, axes = canvas(2, 2, 4.9)
    paths, length = flow[0], flow[0].attrs["box"][0]
    for path in range(min(3, paths.sizes["path"])):
        x, g = (paths[f"forward_{part}"].values[path, :, 0, 0] for part in "xg")
        axes[0, 0].plot(_broken_at_wraps(x, length), g, linewidth=0.4, rasterized=True)
    axes_of_plane(axes[0, 0], paths, "Stochastic trajectories")
    _panel(axes[0, 1], maps[0], density(maps[0]), r"$\rho$", style, "Stationary density")
    current = (density(maps[0]) * np.sqrt(maps[0]["epr_total"])).fillna(0)
    _panel(axes[1, 0], maps[0], current, r"$|j|_{D^{-1}}$", style, "Probability current")

    _streamlines(axes[1, 1], plane[0], color="#bbbbbb", linewidth=0.4)
    x, g = (paths[f"flow_{part}"].values[:, :, 0, 0] for part in "xg")
    crosses = (x.min(1) < length / 2) & (x.max(1) > length / 2)
    for members, colour, label in ((~crosses, COLOURS[1], "within a mode"), (crosses, COLOURS[0], "between modes")):
        if len(cycles := np.flatnonzero(members)[:6]):
            lines = axes[1, 1].plot(_broken_at_wraps(x[cycles], length).T, g[cycles].T, color=colour, linewidth=0.7)
            lines[0].set_label(label)
    axes[1, 1].legend(loc="upper center", ncols=2, frameon=True, framealpha=1, edgecolor="none", borderaxespad=0.2)
    axes_of_plane(axes[1, 1], paths, "Probability flow and its cycles")
    return figure


def system_epr(style: Style, maps: Stores) -> Figure:
    """Draw the system EPR, weighted by the density."""
    figure, axes = canvas(1, 1, 3.0, 4.6)
    _panel(axes[0, 0], maps[0], _weighted(maps[0], "epr_system"), r"$\rho\,\nabla\cdot v$", style, "System EPR")
    return figure


def _diagram(axis: Axes) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    axis.plot(np.cos(angle), np.sin(angle), color=GREY)
    for number, (at, colour) in enumerate(zip((2.3, 0.7), COLOURS, strict=False), 1):
        point, along = np.array([np.cos(at), np.sin(at)]), np.array([np.sin(at), -np.cos(at)]) * (3 - 2 * number)
        axis.plot(*point, "o", color=colour, markersize=13)
        axis.annotate("", tuple(point + 0.65 * along), tuple(point), arrowprops={"arrowstyle": "->", "color": colour})
        axis.text(0.55 * point[0], 0.55 * point[1], f"$g^{number}$", ha="center", va="center", color=colour)
    axis.text(0, -0.25, "$x = x^2 - x^1$\n$g = g^2 - g^1$", ha="center", va="center", fontsize=7)
    axis.set(xlim=(-1.3, 1.3), ylim=(-1.1, 1.4), aspect="equal")
    axis.set_axis_off()


def decomposition(style: Style, maps: Stores, statistics: Stores) -> Figure:
    """Draw the parts in x and in g of the current and of the system EPR."""
    figure, top, bottom = two_rows(1.6, 4.4)
    first, *histograms = top.subplots(1, 4)
    _diagram(first)
    for axis, name in zip(histograms, ("epr_system", "div_v_x", "div_v_g"), strict=True):
        histogram(axis, statistics[0][name].values)
        axis.set_xlabel(LABELS[name])
    for column, part in zip(bottom.subplots(2, 2).T, "xg", strict=True):
        _panel(column[0], maps[0], _weighted(maps[0], f"speed_{part}"), f"$|j_{part}|$", style)
        label = rf"$\rho\,\nabla_{part}\cdot v_{part}$"
        _panel(column[1], maps[0], _weighted(maps[0], f"div_v_{part}"), label, style)
    return figure


def pointwise(style: Style, plane: Stores) -> Figure:
    """Draw the total and the system EPR at each point, with their parts."""
    figure, axes = canvas(2, 3, 3.8, sharex=True, sharey=True)
    fields = visited(plane[0])
    names = ("epr_total", "epr_total_x", "epr_total_g", "epr_system", "div_v_x", "div_v_g")
    for axis, name in zip(axes.flat, names, strict=True):
        _panel(axis, plane[0], fields[name], LABELS[name], style)
        axis.label_outer()
    figure.suptitle("Total EPR (top) and system EPR (bottom); grey where the density is negligible")
    return figure


def film(style: Style, flow: Stores, plane: Stores) -> Iterator[Figure]:
    """Yield the same figure for each frame, with the stochastic dynamics beside the probability flow."""
    store = flow[0].load()
    figure, axes = canvas(1, 2, 3.2, 8.0)
    _streamlines(axes[0, 1], plane[0], color="#dddddd", linewidth=0.4)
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
