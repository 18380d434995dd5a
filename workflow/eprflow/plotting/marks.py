"""The marks that figures are made of: discs, maps, bands and histograms. Dense layers are rasterised."""

import itertools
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


def at_resolution(store: xr.Dataset, resolution: float) -> xr.Dataset:
    return store.sel(resolution=resolution) if "resolution" in store.dims else store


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


def frame(axis: Axes, low: Any, high: Any, background: str = "white") -> None:
    """A picture of real space: equal scales, and no ticks."""
    low, high = np.broadcast_to(low, 2), np.broadcast_to(high, 2)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], aspect="equal", facecolor=background)


def scene(axis: Axes, attributes: Mapping[str, Any], reach: float = 0.0, background: str = "white") -> None:
    """The frame of a system's box, with its walls and obstacles; or of open space, out to `reach`."""
    geometry = Geometry.of(attributes)
    if geometry.box is None:
        return frame(axis, -reach, reach, background)
    box = np.asarray(geometry.box)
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
