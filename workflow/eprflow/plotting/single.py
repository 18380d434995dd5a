"""`eprflow.plot`: one field on one snapshot, drawn on the user's axes."""

import numbers

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from eprflow.config.stages import Style
from eprflow.errors import EprflowError
from eprflow.plotting.panels import SATURATION, colour_bar, colour_scale
from eprflow.plotting.scenes import PALE, Snapshot, background, scene
from eprflow.plotting.style import LABELS, plain, sigma
from eprflow.storage.fields import by_resolution, is_in_space, scalars
from eprflow.storage.views import View


def _at_resolution(fields: xr.Dataset, resolution: float | None) -> tuple[float, xr.Dataset]:
    levels = by_resolution(fields)
    for level in levels:
        if resolution is None or (isinstance(resolution, numbers.Real) and np.isclose(level, resolution, atol=0)):
            return level, levels[level]
    raise EprflowError(f"resolution = {resolution!r}: the fields have {', '.join(f'{level:g}' for level in levels)}")


def plot(
    fields: xr.Dataset,
    name: str,
    ax: Axes | None = None,
    *,
    sample: int = -1,
    resolution: float | None = None,
    along: str = "z",
    thickness: float | None = None,
    position: float | None = None,
) -> Axes:
    """Draw the particles of one snapshot with one of their fields, any bonds, and a colour bar.

    Particles in 3D are drawn as a projection, with the near ones in front, or as a slice. The label below the picture
    says which. Colours saturate for the largest 4% of the values.

    Parameters
    ----------
    fields
        The result of `evaluate` or an opened `fields.zarr`, of particles in 2D or 3D.
    name
        The field. A scalar, such as "epr_total", colours the discs. A vector, such as "v_g", is drawn as arrows that
        are coloured by their length.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.
    sample
        The number of the snapshot. Negative numbers count from the end.
    resolution
        The blur σ_x of the positions, where the fields have several. The default is the first.
    along
        In 3D, the axis along which to look: "x", "y" or "z".
    thickness
        In 3D, the thickness of a slice across that axis, in the unit of the positions. None shows all particles.
    position
        The middle of that slice, in your coordinates. The default is the centre of the box or of the trap.

    Returns
    -------
    The axes.
    """
    if isinstance(fields, xr.Dataset) and "sample" not in fields.dims:
        fields = fields.expand_dims("sample")
    if not (isinstance(fields, xr.Dataset) and is_in_space(fields)):
        raise EprflowError("only fields of particles in 2D or 3D, as `evaluate` returns them, can be plotted")
    level, fields = _at_resolution(fields, resolution)
    count = fields.sizes["sample"]
    if not (isinstance(sample, numbers.Integral) and -count <= sample < count):
        raise EprflowError(f"sample = {sample!r}: should be from {-count} to {count - 1}")
    view, frame = View(fields, along, thickness, position), fields.isel(sample=sample).load()
    offered = list(dict.fromkeys([*(str(key) for key in frame if key not in ("x", "track")), *scalars(frame)]))
    if not (isinstance(name, str) and name in offered):
        raise EprflowError(f"name = {name!r}: the fields have {', '.join(offered)}")
    if ax is None:
        from matplotlib import pyplot  # importing it chooses a backend

        ax = pyplot.subplots(layout="constrained")[1]

    if name in frame and frame[name].ndim == 2:
        shown, label = Snapshot(frame, view), f"|{name}|"
        scale = colour_scale([np.linalg.norm(shown.fields[name].values, axis=-1)], Style(), SATURATION)
        shown.draw(ax, PALE, linewidths=0)
        shown.arrows(ax, name, scale, width=1 / 3)
    else:
        shown, label = Snapshot(frame, view, inches=min(ax.bbox.size) / ax.figure.dpi), name
        values = shown.scalars[name] if name in shown.scalars else shown.fields[name].values
        scale = colour_scale([values], Style(), SATURATION)
        shown.draw(ax, scale.to_rgba(values))
    scene(ax, view, shown.reach, background(scale))
    if view.label:
        ax.set_xlabel(view.label)
    colour_bar([ax], scale, LABELS.get(name, plain(label)) + (f" at {sigma(level)}" if level else ""))
    return ax
