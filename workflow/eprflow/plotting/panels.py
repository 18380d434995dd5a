"""What several figures share: colour scales, heat maps, the arrows of a current, error bands and histograms."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from eprflow.config.stages import Style
from eprflow.plotting.style import COLOURS, EMPTY
from eprflow.storage.fields import is_observed

SATURATION = 0.96  # the quantile at which the colours of particles stop changing
ONE_SIGN = 0.1  # a field counts as positive if its negative values add up to less than this share of the others
ENDS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}


def colour_scale(values: Iterable[ArrayLike], style: Style, quantile: float = 0.99) -> ScalarMappable:
    """Return one scale for several arrays. It diverges from zero for both signs, and saturates beyond `quantile`."""
    arrays = [a[np.isfinite(a)] for a in map(np.asarray, values)]
    top = max((float(np.quantile(np.abs(a), quantile)) for a in arrays if a.size), default=0.0) or 1.0
    negative, positive = (sum(np.clip(sign * a, 0, top).sum() for a in arrays) for sign in (-1, 1))
    if negative > ONE_SIGN * positive:
        colours, bottom = colormaps[style.diverging], -top
        below = above = any((np.abs(a) > top).any() for a in arrays)
    else:
        colours, bottom = colormaps[style.sequential], 0.0
        below, above = any((a < 0).any() for a in arrays), any((a > top).any() for a in arrays)
    colours.colorbar_extend = ENDS[below, above]  # type: ignore[assignment]
    return ScalarMappable(Normalize(bottom, top), colours)


def diverges(scale: ScalarMappable) -> bool:
    return bool(scale.get_clim()[0] < 0)


def colour_bar(axes: Sequence[Axes], scale: ScalarMappable, label: str, **options: Any) -> None:
    formatter = ScalarFormatter(useMathText=True)
    formatter.set_powerlimits((-2, 4))
    ticks = MaxNLocator(4, symmetric=diverges(scale))
    options = {"shrink": 0.82, "pad": 0.02, "aspect": 16} | options
    bar = axes[0].figure.colorbar(scale, ax=list(axes), ticks=ticks, format=formatter, label=label, **options)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.get_offset_text().set_fontsize(6)


def at_resolution(store: xr.Dataset, resolution: float) -> xr.Dataset:
    return store.sel(resolution=resolution) if "resolution" in store.dims else store


def finest(store: xr.Dataset) -> xr.Dataset:
    return store.isel(resolution=0, missing_dims="ignore")


def maps_by_species(maps: xr.Dataset) -> list[xr.Dataset]:
    """Return the maps of each species under the plain names, or else those of all particles."""
    names = {str(key): str(key).removesuffix("_by_species") for key in maps if str(key).endswith("_by_species")}
    return [maps[list(names)].rename(names).isel(species=n) for n in range(maps.sizes.get("species", 0))] or [maps]


def has_no_epr(store: xr.Dataset) -> bool:
    """Return whether a fit to a recording found no entropy production. Any current that the fit gives is then noise."""
    return is_observed(store) and "epr_total" in store and not (store["epr_total"].values > 0).any()


def spacings(values: xr.DataArray) -> list[float]:
    """Return the side of a map's cells along each of its dimensions."""
    return [float(values[dim][1] - values[dim][0]) for dim in values.dims]


def density(maps: xr.Dataset) -> xr.DataArray:
    """Return the counts of a map, normalised to unit integral."""
    return maps["count"] / (maps["count"].sum() * math.prod(spacings(maps["count"])))


def heat(axis: Axes, values: xr.DataArray, scale: ScalarMappable) -> None:
    """Draw a field on a regular grid, with its first dimension running to the right. Empty cells are grey."""
    extent = []
    for dim, spacing in zip(values.dims, spacings(values), strict=True):
        extent += [values[dim].values[0] - spacing / 2, values[dim].values[-1] + spacing / 2]
    low, high = scale.get_clim()
    axis.imshow(values.values.T, scale.cmap, vmin=low, vmax=high, origin="lower", extent=tuple(extent), aspect="auto")
    axis.set_facecolor(EMPTY)


def heat_maps(
    axes: Sequence[Axes], fields: Sequence[xr.DataArray], label: str, style: Style, quantile: float = 0.99, **bar: Any
) -> None:
    """Draw a field on each of the axes, with one colour scale and one colour bar for all."""
    scale = colour_scale(fields, style, quantile)
    for axis, values in zip(axes, fields, strict=True):
        heat(axis, values, scale)
    colour_bar(axes, scale, label, **bar)


def quiver(axis: Axes, *arrays: ArrayLike, scale: float = 1.0, **options: Any) -> None:
    """Draw arrows that are centred on their points, with lengths in the units of the axes over `scale`."""
    axis.quiver(*arrays, angles="xy", scale_units="xy", scale=scale, pivot="middle", **options)


def coarse_current(cells: xr.Dataset, name: str, most: int) -> xr.DataArray:
    """Return the count times a mean velocity, summed over squares of cells, with at most `most` squares to a side."""
    count = cells["count"]
    size = math.ceil(len(count) / most)
    centred = dict.fromkeys(count.dims, slice(len(count) % size // 2, None))
    squares = (count * cells[name].fillna(0)).isel(centred).coarsen(dict.fromkeys(count.dims, size), "trim")
    return squares.sum()  # type: ignore[attr-defined]


def band(axis: Axes, profiles: xr.Dataset, name: str, unit: float = 1.0, **options: Any) -> None:
    """Draw a profile, with two standard errors on either side."""
    mean, error = profiles[name] / unit, 2 * profiles[f"{name}_stderr"] / unit
    (line,) = axis.plot(mean[mean.dims[0]], mean, **options)
    axis.fill_between(mean[mean.dims[0]], mean - error, mean + error, color=line.get_color(), alpha=0.25, linewidth=0)


def ticks_at(axis: Axes, values: Sequence[float]) -> None:
    """Put the only ticks of the x axis at these values. The axis is logarithmic if they are all positive."""
    axis.set_xscale("log" if min(values) > 0 else "linear")
    axis.set_xticks(values, [f"{value:.7g}" for value in values])
    axis.xaxis.minorticks_off()


def histogram(axis: Axes, values: np.ndarray) -> None:
    """Draw a histogram whose range includes zero, and write its mean and standard deviation above it."""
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
