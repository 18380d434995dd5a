"""Pictures of real space: the particles of a snapshot with their bonds, and the box with its walls.

A `View` has reduced 3D data to a plane, so all drawing here is in two dimensions.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, PathPatch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from eprflow.config.stages import Style
from eprflow.physics.geometry import CIRCLE, is_tilted, minimum_image, sides_of
from eprflow.plotting.panels import SATURATION, colour_bar, colour_scale, diverges, quiver
from eprflow.plotting.style import GREY, LABELS
from eprflow.storage.fields import radii, scalars
from eprflow.storage.trajectories import bonds_of
from eprflow.storage.views import View

WALL, WALL_WIDTH = "#3b3b3b", 0.03  # a wall's colour, and its thickness as a share of the box
BOND, PALE = "#707070", "#e4e4e4"
SMALL, VISIBLE = 0.04, 0.016  # diameters in inches: below the first a disc is a few pixels; the second can be seen
GAPLESS = 1.2  # touching discs that are enlarged by this factor leave no gaps
DILUTE = 0.1  # the packing fraction up to which a gas may seem to fill its box
MOST_OUTLINED = 256  # particles, up to which discs get an outline and bonds a bold line
LINE_HEIGHT = 0.17  # inches, of a title
LAYERS = 32  # of depth, in which discs and their lines are drawn in turn
OPAQUE = 2  # how often discs may cover a projection of the box, before a slice is shown instead
ARROW = 4  # radii: the length of an arrow at the top of the colour scale


def snapshot_view(store: xr.Dataset, **choice: Any) -> View:
    """Return the chosen view. If a projection would show only the front of a full box, return a central slice."""
    view = View(store, **choice)
    if view.is_flat or view.slab or view.geometry.box is None:
        return view
    discs_area = np.pi * np.mean(np.square(radii(store))) * store.sizes["particle"]
    coverage = discs_area / view.in_plane(view.geometry.box).prod()
    if coverage <= OPAQUE:
        return view
    return View(store, view.along, thickness=float(max(view.depth / coverage, 2 * np.mean(radii(store)))))


class Lines(NamedTuple):
    """Straight lines, each from the centre of a particle."""

    particle: Int[np.ndarray, " line"]  # places in the order of drawing
    vector: Float[np.ndarray, "line 2"]
    colour: str
    width: float


def discs(axis: Axes, x: Float[np.ndarray, "particle 2"], radius: np.ndarray | float, **options: Any) -> Artist:
    options = {"linewidths": 0.2, "edgecolors": GREY, "rasterized": True} | options
    size = 2 * radius
    return axis.add_collection(
        EllipseCollection(size, size, 0, units="xy", offsets=x, offset_transform=axis.transData, **options)  # type: ignore[arg-type]
    )


class Snapshot:
    """The particles of one frame that a view shows, from the farthest to the nearest.

    Give the `inches` of the picture's width to have discs enlarged if they would be only a few pixels wide.
    """

    def __init__(self, frame: xr.Dataset, view: View, inches: float = math.inf) -> None:
        frame = frame.load()
        order = view.back_to_front(frame["x"].values)
        self.view, self.fields = view, frame.isel(particle=order)
        self.x, self.scalars = view.in_plane(self.fields["x"].values), scalars(self.fields)
        self.is_crowd, self.enlarged = len(order) > MOST_OUTLINED, _enlargement(view, inches)
        self.bonds = self._half_bonds(frame, order)
        self.reach = float(np.abs(self.x).max(initial=0) + 1.5 * np.max(radii(frame)))  # of a frame in open space

    def _half_bonds(self, frame: xr.Dataset, order: np.ndarray) -> list[Lines]:
        """Each particle draws its bonds as far as their middle, so that none crosses the picture at a periodic edge."""
        if (bonds := bonds_of(frame)) is None:
            return []
        x, (first, second) = frame["x"].values, np.concatenate([bonds, bonds[:, ::-1]]).T
        places = np.full(len(x), -1)
        places[order] = np.arange(len(order))
        half = self.view.in_plane(minimum_image(x[second] - x[first], self.view.geometry.periods)) / 2
        shown = (places[first] >= 0) & np.isfinite(half[:, 0])
        return [Lines(places[first[shown]], half[shown], BOND, 0.4 if self.is_crowd else 0.9)]

    def draw(self, axis: Axes, colours: np.ndarray | str, lines: Sequence[Lines] = (), **options: Any) -> list[Artist]:
        """Draw the discs in one colour or in one each, with their bonds and any other `lines`."""
        if self.is_crowd and self.view.is_flat:
            options = {"linewidths": 0} | options
        if self.enlarged > 1:  # smoothed edges would let the background through again
            options |= {"antialiaseds": False, "linewidths": 0}
        lines, artists = [*self.bonds, *lines], []
        layers = LAYERS if lines and not self.view.is_flat else 1
        for layer in filter(len, np.array_split(np.arange(len(self.x)), layers)):
            radius = self.enlarged * radii(self.fields.isel(particle=layer))
            faces = colours if isinstance(colours, str) else colours[layer]
            artists.append(discs(axis, self.x[layer], radius, facecolors=faces, **options))
            for particle, vector, colour, width in lines:
                chosen = np.isin(particle, layer)
                starts = self.x[particle[chosen]]
                segments = list(np.stack([starts, starts + vector[chosen]], 1))
                drawn = LineCollection(segments, colors=colour, linewidths=width, zorder=1, rasterized=layers > 1)
                artists.append(axis.add_collection(drawn))
        return artists

    def arrows(self, axis: Axes, name: str, scale: ScalarMappable, width: float) -> None:
        """Draw a vector field, with `width` in radii. Colours give the whole length, also of what the view hides."""
        vectors, radius = self.fields[name].values, float(np.mean(radii(self.fields))) if len(self.x) else 0.0
        size = np.linalg.norm(vectors, axis=-1)
        arrows = self.view.in_plane(vectors) * (ARROW * radius / np.maximum(size, scale.get_clim()[1]))[:, None]
        if len(arrows):
            colours = scale.to_rgba(size)
            quiver(axis, *self.x.T, *arrows.T, color=colours, units="xy", width=width * radius, rasterized=True)


def _enlargement(view: View, inches: float) -> float:
    """Return the factor by which to enlarge the discs of a box that is drawn this wide.

    At their true radius, the gaps between small discs beat against the pixels in stripes, and a gas all but disappears.
    """
    if view.geometry.box is None:
        return 1.0
    diameter = 2 * view.attributes["radius"] / view.in_plane(view.geometry.box).max() * inches
    if diameter > SMALL:
        return 1.0
    return max(GAPLESS, min(VISIBLE / diameter, math.sqrt(DILUTE / view.attributes.get("phi", DILUTE))))


def background(scale: ScalarMappable) -> str:
    """Return the colour behind the discs. It is grey for a diverging scale, on which discs near zero are white."""
    return "#b4b4b4" if diverges(scale) else "white"


def paint(axes: Sequence[Axes], snapshots: Sequence[Snapshot], name: str, style: Style, **bar: Any) -> None:
    """Draw a snapshot on each of the axes, with the field `name` on one colour scale."""
    scale = colour_scale([np.concatenate([shown.scalars[name] for shown in snapshots])], style, SATURATION)
    for axis, shown in zip(axes, snapshots, strict=True):
        shown.draw(axis, scale.to_rgba(shown.scalars[name]))
        scene(axis, shown.view, shown.reach, background(scale))
    colour_bar(axes, scale, LABELS[name], **bar)


def title(figure: Figure, text: str, view: View) -> None:
    """Give a figure its title, with a second line that names the view of 3D data."""
    if view.label and not figure.get_suptitle():
        figure.set_figheight(figure.get_figheight() + LINE_HEIGHT)
    if lines := f"{text}\n{view.label.capitalize()}".strip():
        figure.suptitle(lines)


def frame(axis: Axes, low: np.ndarray | float, high: np.ndarray | float, ground: str = "white") -> None:
    """Set the limits of a picture of real space, with equal scales and no ticks."""
    low, high = np.broadcast_to(low, 2), np.broadcast_to(high, 2)
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[], aspect="equal", facecolor=ground)


def scene(axis: Axes, view: View, reach: float = 0.0, ground: str = "white") -> None:
    """Frame a system's box and draw its walls and obstacles, or frame open space out to `reach`."""
    if view.geometry.box is None:
        frame(axis, -reach, reach, ground)
        return
    box, radius = view.in_plane(view.geometry.box), view.attributes.get("radius", 0.0)
    if view.attributes.get("open_view"):  # the edges of a field of view are no walls
        frame(axis, -radius, box + radius, ground)
        return
    is_periodic = view.in_plane(sides_of(view.geometry.periods)) > 0
    margin = np.where(is_periodic, 0, WALL_WIDTH * box.max())
    frame(axis, -margin, box + margin, ground)
    if not is_periodic.all():
        _walls(axis, view, is_periodic)
    _obstacles(axis, view)


def _rectangle(box: np.ndarray, margin: np.ndarray) -> Path:
    return Path.unit_rectangle().transformed(Affine2D().scale(*(box + 2 * margin)).translate(*-margin))


def _walls(axis: Axes, view: View, is_periodic: np.ndarray) -> None:
    sides = np.asarray(view.geometry.box)
    box = view.in_plane(sides)
    if CIRCLE in view.geometry.walls:
        room = Path.circle(tuple(box / 2), view.outline_radius(sides / 2, sides.min() / 2))
    else:
        room = _rectangle(box, np.where(is_periodic, box / 2, 0))
    mirror = Affine2D().translate(*-box / 2).scale(-1, 1).translate(*box / 2)
    hole = room.transformed(mirror)  # a path that turns the other way leaves its inside empty
    wall = Path.make_compound_path(_rectangle(box, box), hole)
    axis.add_patch(PathPatch(wall, facecolor=WALL, linewidth=0, zorder=0.5))


def _obstacles(axis: Axes, view: View) -> None:
    """Draw each obstacle and its periodic images. A sphere gets only an outline, since particles may be behind it."""
    periods = view.geometry.periods
    edges = periods if is_tilted(periods) else np.diag(periods)
    shifts = np.unique(np.array(list(itertools.product((-1, 0, 1), repeat=len(edges)))) @ edges, axis=0)
    solid: dict[str, Any] = {"facecolor": WALL, "linewidth": 0, "zorder": 0.5}
    options = solid if view.is_flat else {"fill": False, "edgecolor": WALL, "linewidth": 0.8, "zorder": 2}
    for *centre, radius in view.geometry.obstacles:
        for image in centre + shifts:
            is_in_box = ((image > -radius) & (image < np.add(view.geometry.box, radius))).all()
            if is_in_box and (outline := view.outline_radius(image, radius)):
                axis.add_patch(Circle(tuple(view.in_plane(image)), outline, **options))
