"""One snapshot of one field, on axes of the user's."""

import numbers
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from eprflow.config.stages import Style
from eprflow.errors import EprflowError
from eprflow.physics.geometry import is_present
from eprflow.plotting.marks import crowd, enlargement, radii, scene
from eprflow.plotting.style import QUANTITIES, Quantity, Scale, colour_bar, plain, scale, sigma
from eprflow.storage.fields import by_resolution, is_of_particles, scalars

SATURATION = 0.96  # the quantile at which colours stop changing
ARROW = 4  # radii: the length of one at the top of the colour scale


def _at(fields: xr.Dataset, resolution: float | None) -> tuple[float, xr.Dataset]:
    levels = by_resolution(fields)
    for level, own in levels.items():
        if resolution is None or (isinstance(resolution, numbers.Real) and np.isclose(level, resolution, atol=0)):
            return level, own
    raise EprflowError(f"resolution = {resolution!r}: the fields have {', '.join(f'{level:g}' for level in levels)}")


def _snapshot(fields: xr.Dataset, sample: int) -> xr.Dataset:
    count = fields.sizes["sample"]
    if not (isinstance(sample, numbers.Integral) and -count <= sample < count):
        raise EprflowError(f"sample = {sample!r}: should be from {-count} to {count - 1}")
    snapshot = fields.isel(sample=sample).load()
    return snapshot.isel(particle=is_present(snapshot["x"].values))


def _arrows(axis: Axes, snapshot: xr.Dataset, vectors: np.ndarray, shown: Scale) -> None:
    radius, size = float(np.mean(radii(snapshot))), np.linalg.norm(vectors, axis=-1)
    arrows = vectors * (ARROW * radius / np.maximum(size, shown.colours.get_clim()[1]))[:, None]
    look: Any = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy", "pivot": "middle", "width": radius / 3}
    axis.quiver(*snapshot["x"].values.T, *arrows.T, color=shown.colours.to_rgba(size), **look)


def plot(
    fields: xr.Dataset, name: str, ax: Axes | None = None, *, sample: int = -1, resolution: float | None = None
) -> Axes:
    """Draw the particles of one sample, with a colour bar, and return the axes.

    `fields` come from `evaluate`, or are a `fields.zarr`. A scalar, such as "epr_total", colours the discs; a vector,
    such as "v_g", is drawn as arrows. Of several resolutions the default is the finest. Without `ax` there is a new
    figure.
    """
    if isinstance(fields, xr.Dataset) and "sample" not in fields.dims:
        fields = fields.expand_dims("sample")
    if not is_of_particles(fields):
        raise EprflowError("only fields of discs in 2D, as `evaluate` returns them, can be plotted")
    level, fields = _at(fields, resolution)
    snapshot = _snapshot(fields, sample)
    offered = {str(own): snapshot[own].values for own in snapshot if own not in ("x", "track")} | scalars(snapshot)
    if not (isinstance(name, str) and name in offered):
        raise EprflowError(f"name = {name!r}: the fields have {', '.join(offered)}")
    if ax is None:
        from matplotlib import pyplot  # not before, since it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]

    values, is_vector = offered[name], offered[name].ndim == 2
    usual = Quantity(plain(f"|{name}|" if is_vector else name), not (is_vector or name.startswith("epr_total")))
    label, signed = QUANTITIES.get(name, usual)
    shown = scale([np.linalg.norm(values, axis=-1) if is_vector else values], signed, Style(), SATURATION)
    if is_vector:
        crowd(ax, snapshot, 1, facecolors="#e4e4e4", linewidths=0)
        _arrows(ax, snapshot, values, shown)
    else:
        inches = min(ax.bbox.size) / ax.figure.dpi
        crowd(ax, snapshot, enlargement(snapshot, inches) if "box" in snapshot.attrs else 1, values, shown)
    reach = float(np.abs(snapshot["x"].values).max(initial=0) + 1.5 * np.max(radii(fields)))
    scene(ax, snapshot.attrs, reach, shown.background)
    colour_bar(ax, shown, label + (f" at {sigma(level)}" if level else ""))
    return ax
