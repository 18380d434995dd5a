"""The marks that figures are made of: discs, maps, bands and histograms. Dense layers are rasterised."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from eprflow.physics.geometry import CIRCLE, Geometry
from eprflow.plotting.style import COLOURS, EMPTY, GREY, Scale

WALL, WALL_WIDTH = "#3b3b3b", 0.03  # its colour, and its thickness as a share of the box
SMALL, VISIBLE = 0.04, 0.016  # diameters in inches: below the first a disc is a few pixels; the second can be seen
GAPLESS = 1.2  # enlarged by this, touching discs leave no gaps
DILUTE = 0.1  # the packing fraction up to which a gas may seem to fill its box
ARROWS = 16  # along each side of a map, at most
FAINT = 1e-3  # of the mean count: a window that holds less is empty


def at_resolution(store: xr.Dataset, resolution: float) -> xr.Dataset:
    return store.sel(resolution=resolution) if "resolution" in store.dims else store


def shows_nothing(store: xr.Dataset) -> bool:
    """Whether a fit to observed frames found no entropy production. Any current that it gives is then noise."""
    return "evidence" in store.attrs and "epr_total" in store and not (store["epr_total"].values > 0).any()


def radii(store: xr.Dataset) -> Any:
    """Each particle's, or the one that all have."""
    return store["radius"].values if "radius" in store.coords else store.attrs["radius"]


def discs(axis: Axes, x: np.ndarray, radius: Any, values: Any = None, shown: Scale | None = None, **look: Any) -> Any:
    """Particles at their true radius."""
    look = {"linewidths": 0.2 if len(x) <= 256 else 0, "edgecolors": GREY, "rasterized": True} | look
    if shown:
        look["facecolors"] = shown.colours.to_rgba(values)
    size = 2 * radius
    return axis.add_collection(
        EllipseCollection(size, size, 0, units="xy", offsets=x, offset_transform=axis.transData, **look)
    )


def enlargement(store: xr.Dataset, inches: float) -> float:
    """By how much to enlarge the discs of a box that is drawn this wide. At their true radius, small ones mislead.

    The gaps of a dense solid beat against the pixels in stripes, and a dilute gas all but disappears.
    """
    diameter = 2 * store.attrs["radius"] / max(store.attrs["box"]) * inches
    if diameter > SMALL:
        return 1.0
    return max(GAPLESS, min(VISIBLE / diameter, math.sqrt(DILUTE / store.attrs.get("phi", DILUTE))))


def crowd(axis: Axes, snapshot: xr.Dataset, factor: float, *colouring: Any, **look: Any) -> Any:
    """All discs of a snapshot, enlarged by `factor`. Smoothed edges would let the background through again."""
    look |= {"antialiaseds": False, "linewidths": 0} if factor > 1 else {}
    return discs(axis, snapshot["x"].values, factor * radii(snapshot), *colouring, **look)


def smoothed(values: xr.DataArray, count: xr.DataArray, width: float) -> xr.DataArray:
    """A periodic map's means over a Gaussian window of `width`, in which each cell weighs by its `count`."""
    waves = [2 * np.pi * np.fft.fftfreq(values.sizes[dim], float(values[dim][1] - values[dim][0])) for dim in "xy"]
    window = np.exp(-(width**2) * (waves[0][:, None] ** 2 + waves[1] ** 2) / 2)
    total, weight = (np.fft.ifft2(np.fft.fft2(part) * window).real for part in ((values * count).fillna(0), count))
    return values.copy(data=total / np.where(weight > FAINT * weight.mean(), weight, np.nan))


def frame(axis: Axes, low: Any, high: Any, background: str = "white") -> None:
    """A picture of real space: equal scales, and no ticks."""
    low, high = np.broadcast_to(low, 2), np.broadcast_to(high, 2)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], aspect="equal", facecolor=background)


def scene(axis: Axes, attributes: Mapping[str, Any], reach: float = 0.0, background: str = "white") -> None:
    """The frame of a system's box, with its walls and obstacles; or of open space, out to `reach`."""
    geometry = Geometry.from_attributes(attributes)
    if geometry.box is None:
        return frame(axis, -reach, reach, background)
    box = np.asarray(geometry.box)
    if attributes.get("open_view"):
        return frame(axis, -attributes["radius"], box + attributes["radius"], background)
    margin = np.where(np.asarray(geometry.periods) > 0, 0, WALL_WIDTH * box.max())
    frame(axis, -margin, box + margin, background)
    outer = Path.unit_rectangle().transformed(Affine2D().scale(*(3 * box)).translate(*-box))
    if CIRCLE in geometry.walls:
        room = Path.circle(tuple(box / 2), box.min() / 2)
    else:  # it reaches past the frame along a periodic axis
        beyond = np.where(margin > 0, 0, box / 2)
        room = Path.unit_rectangle().transformed(Affine2D().scale(*(box + 2 * beyond)).translate(*-beyond))
    if geometry.walls:
        mirror = Affine2D().translate(*-box / 2).scale(-1, 1).translate(*box / 2)
        hole = room.transformed(mirror)  # a path that turns the other way leaves its inside empty
        axis.add_patch(PathPatch(Path.make_compound_path(outer, hole), facecolor=WALL, linewidth=0, zorder=0.5))
    for *centre, radius in geometry.obstacles:
        for shift in {tuple(np.array(cell) * geometry.periods) for cell in itertools.product((-1, 0, 1), repeat=2)}:
            axis.add_patch(Circle(tuple(np.add(centre, shift)), radius, facecolor=WALL, linewidth=0, zorder=0.5))
    return None


def heat(axis: Axes, values: xr.DataArray, shown: Scale) -> None:
    """A field on a regular grid, with its first dimension running to the right. Empty cells are grey."""
    extent = []
    for dim in values.dims:
        centres = values[dim].values
        extent += [centres[0] - (centres[1] - centres[0]) / 2, centres[-1] + (centres[1] - centres[0]) / 2]
    colours: Any = shown.colours
    axis.imshow(values.values.T, colours.cmap, colours.norm, origin="lower", extent=tuple(extent), aspect="auto")
    axis.set_facecolor(EMPTY)


def currents(axis: Axes, count: xr.DataArray, *means: xr.DataArray) -> None:
    """Arrows of density times mean velocity, over a few cells each. `means` are the speed and the two components.

    They are scaled by the speed, so that motion which averages to nothing gives short arrows.
    """
    cells = dict.fromkeys(count.dims, math.ceil(count.shape[0] / ARROWS))
    speed, u, v = ((count * part.fillna(0)).coarsen(cells, "trim").sum() for part in means)  # type: ignore[attr-defined]
    x, y = (u[dim].values for dim in u.dims)
    if longest := max(float(np.hypot(u, v).max()), float(speed.max()) / 2):
        length = longest / min(x[1] - x[0], y[1] - y[0])
        axis.quiver(
            x, y, u.T, v.T, color="white", angles="xy", scale_units="xy", scale=length, pivot="middle", width=0.007
        )


def density(maps: xr.Dataset) -> xr.DataArray:
    """The counts of a map, normalised to unit integral."""
    area = np.prod([float(maps[dim][1] - maps[dim][0]) for dim in maps["count"].dims])
    return maps["count"] / (maps["count"].sum() * area)


def band(axis: Axes, profiles: xr.Dataset, name: str, unit: float = 1.0, **look: Any) -> None:
    """A profile, with two standard errors on either side."""
    mean, error = profiles[name] / unit, 2 * profiles[f"{name}_stderr"] / unit
    (line,) = axis.plot(mean[mean.dims[0]], mean, **look)
    axis.fill_between(mean[mean.dims[0]], mean - error, mean + error, color=line.get_color(), alpha=0.25, linewidth=0)


def histogram(axis: Axes, values: Any) -> None:
    values = np.ravel(values)
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
    low, high = min(low, 0), max(high, 0)
    bins = int(np.clip(np.sqrt(len(values)) * 1.5, 5, 60)) | 1  # odd, so that a constant sits in the middle
    axis.hist(values, bins, range=(low, high) if high > low else (-1, 1), color=COLOURS[5])
    axis.axvline(0, color="black", linewidth=0.5)
    axis.set_yticks([])
    axis.locator_params(axis="x", nbins=3)
    axis.set_ylim(top=1.55 * axis.get_ylim()[1])
    text, box = f"mean {values.mean():.2g}\ns.d. {values.std():.2g}", {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    axis.text(0.04, 0.96, text, transform=axis.transAxes, va="top", fontsize=6, bbox=box)


def broken_at_wraps(x: np.ndarray, length: float) -> np.ndarray:
    """A periodic coordinate with gaps where it wraps, so that lines do not cross the picture."""
    return np.where(np.abs(np.diff(x, axis=-1, prepend=x[..., :1])) > length / 2, np.nan, x)
