"""The direction of the orientational current, beside the orientations themselves."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from eprflow.config.stages import Style
from eprflow.plotting.marks import discs, frame, radii, scene
from eprflow.plotting.periodic import age, latest
from eprflow.plotting.style import COLOURS, canvas, colour_bar, describe, scale, sigma

ZOOM = 56  # radii


def _on_interface(x: np.ndarray, box: np.ndarray, side: float) -> np.ndarray:
    """The corner of the window whose two halves differ most in their number of particles."""
    bins = np.maximum((2 * box / side).astype(int), 2)
    counts = np.histogramdd(x, bins, [(0, box[0]), (0, box[1])])[0]
    halves = counts[:, 1:] + counts[:, :-1]
    contrast = np.abs(halves[1:] - halves[:-1])
    return np.minimum(np.array(np.unravel_index(contrast.argmax(), contrast.shape)) * box / bins, box - side)


def flow(style: Style, fields: list[xr.Dataset], resolution: float) -> Figure:
    snapshot = latest(fields[0], resolution)
    x, a, box = snapshot["x"].values, snapshot.attrs["radius"], np.asarray(snapshot.attrs["box"])
    side = min(ZOOM * a, box.min() / 2)
    corner = _on_interface(x, box, side)
    inside = np.all((x > corner - 2 * a) & (x < corner + side + 2 * a), axis=1)
    figure, axes = canvas(2, 2, 6.5)
    for (whole, zoom), name, label in zip(axes.T, ("v_g", "g"), ("$v_g$", "$g$"), strict=True):
        vectors = snapshot[name].values
        size = np.linalg.norm(vectors, axis=-1)
        shown = scale([size], False, style, 0.97)
        top = shown.colours.get_clim()[1]
        # Lengths follow the size up to the top of the colour scale, where an arrow spans four radii.
        arrows = vectors * (4 * a / np.maximum(size, top))[:, None]
        look = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy", "pivot": "middle", "rasterized": True}
        discs(zoom, x[inside], np.broadcast_to(radii(snapshot), len(x))[inside], facecolors="#e4e4e4", linewidths=0)
        for axis, chosen, width in ((whole, slice(None), 0.9), (zoom, inside, 0.24)):
            axis.quiver(
                *x[chosen].T, *arrows[chosen].T, color=shown.colours.to_rgba(size[chosen]), width=width * a, **look
            )
        whole.add_patch(Rectangle(tuple(corner), side, side, fill=False, edgecolor=COLOURS[1], linewidth=1.2))
        scene(whole, snapshot.attrs)
        frame(zoom, corner, corner + side)
        whole.set_title(f"Arrows of {label}")
        zoom.set_title("The marked window")
        colour_bar([whole, zoom], shown, f"$|{name}|$", shrink=0.5, aspect=25)
    figure.suptitle(f"{describe(snapshot.attrs)}, {sigma(resolution)}, {age(snapshot)}")
    return figure
