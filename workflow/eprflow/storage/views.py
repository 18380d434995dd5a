"""How particles become a flat picture. In 3D that is a projection along an axis, or a slice across that axis.

Maps, figures, movies and `eprflow.plot` all go through `View`, and draw what it gives in two dimensions.
"""

import math
import numbers

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES, Geometry, is_present

Vectors = Float[np.ndarray, "... axis"]

USUAL_AXIS = "z"
TOWARDS_THE_EYE = {"x": (1, 0, 0), "y": (0, -1, 0), "z": (0, 0, 1)}  # these signs keep every picture right-handed
CHOICES = ("along", "thickness", "position")  # 3D maps record each as the attribute `view_<choice>`


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


class View:
    """The part of space that a picture shows, and the direction from which it does.

    Parameters
    ----------
    store
        Fields, paths or maps of particles. Maps remember the view in which they were made.
    along
        The axis along which 3D data are seen. The other two axes run to the right and up, in alphabetical order.
    thickness
        The thickness of a slice across that axis, in the unit of the positions. None gives a projection.
    position
        The middle of the slice, in the user's coordinates. None means the centre of the box or of the trap.
    """

    def __init__(
        self, store: xr.Dataset, along: str = USUAL_AXIS, thickness: float | None = None, position: float | None = None
    ) -> None:
        self.attributes, self.geometry = store.attrs, Geometry.from_attributes(store.attrs)
        is_3d_map = "view_along" in store.attrs
        if is_3d_map:
            along, thickness, position = (store.attrs.get(f"view_{choice}") for choice in CHOICES)  # type: ignore[assignment]
        self.is_flat = not is_3d_map and store.sizes.get("axis") != len(AXES)
        self.along, self.thickness, self.position = along, thickness, position
        self._check()
        self.axes = tuple(name for name in AXES if name != along)
        self.slab = None if thickness is None else self._slab(thickness)

    def _check(self) -> None:
        along, thickness, position = self.along, self.thickness, self.position
        if along not in tuple(AXES):
            raise EprflowError(f"along = {along!r}: should be 'x', 'y' or 'z'")
        if thickness is not None and not (_is_finite(thickness) and thickness > 0):
            raise EprflowError(f"thickness = {thickness!r}: should be a positive length")
        if position is not None and not (_is_finite(position) and thickness):
            raise EprflowError(f"position = {position!r}: should be a number, and needs the `thickness` of the slice")
        if self.is_flat and (along != USUAL_AXIS or thickness):
            raise EprflowError("these data are not in 3D: remove `along`, `thickness` and `position`")

    @property
    def origin(self) -> Float[np.ndarray, " axis"]:
        """The user's coordinates of the stored position zero."""
        return np.asarray(self.attributes.get("origin", np.zeros(len(AXES))), float)

    def _slab(self, thickness: float) -> tuple[float, float]:
        """Return the two faces of the slice in stored coordinates. The slice ends where the box does."""
        axis, box = AXES.index(self.along), self.geometry.box
        start, end = (-math.inf, math.inf) if box is None else (0.0, box[axis])
        centre, origin = 0.0 if box is None else end / 2, float(self.origin[axis])
        middle = centre if self.position is None else self.position - origin
        low, high = max(middle - thickness / 2, start), min(middle + thickness / 2, end)
        if low >= high:
            raise EprflowError(
                f"the slice at {self.along} = {self.position:g} misses the box:"
                f" give a `position` from {start + origin:.4g} to {end + origin:.4g}"
            )
        return low, high

    @property
    def record(self) -> dict[str, str | float]:
        """The attributes by which maps remember this view."""
        choices = {f"view_{choice}": getattr(self, choice) for choice in CHOICES}
        return {} if self.is_flat else {name: value for name, value in choices.items() if value is not None}

    @property
    def depth(self) -> float:
        """The volume behind a unit of the picture's area. It is 1 in 2D, and infinite for all of open space."""
        if self.is_flat:
            return 1.0
        if self.slab:
            return self.slab[1] - self.slab[0]
        return math.inf if self.geometry.box is None else self.geometry.box[AXES.index(self.along)]

    @property
    def name(self) -> str:
        """A few words, such as "projection along z". A flat view has none."""
        if not self.slab:
            return "" if self.is_flat else f"projection along {self.along}"
        low, high = np.add(self.slab, self.origin[AXES.index(self.along)])
        decimals = max(1 - math.floor(math.log10(high - low)), 0)
        return f"slice {low:z.{decimals}f} ≤ {self.along} < {high:z.{decimals}f}".replace("-", "−")

    @property
    def label(self) -> str:
        """The name with the directions of the axes, for pictures that have no ticks."""
        return self.name and f"{self.name}, with {self.axes[0]} to the right and {self.axes[1]} up"

    def in_plane(self, vectors: Vectors | tuple[float, ...]) -> Float[np.ndarray, "... 2"]:
        """Return the components that point to the right and up."""
        return np.asarray(vectors)[..., [AXES.index(name) for name in self.axes]]

    def contains(self, x: Vectors) -> Bool[np.ndarray, "..."]:
        """Return which particles are present and have their centre in the view."""
        if not self.slab:
            return is_present(x)
        across = x[..., AXES.index(self.along)]
        return (self.slab[0] <= across) & (across < self.slab[1])

    def back_to_front(self, x: Float[np.ndarray, "particle axis"]) -> Int[np.ndarray, " shown"]:
        """Return the numbers of the particles in the view, in the order in which to draw them."""
        shown = np.flatnonzero(self.contains(x))
        return shown if self.is_flat else shown[np.argsort(x[shown] @ TOWARDS_THE_EYE[self.along], kind="stable")]

    def outline_radius(self, centre: Float[np.ndarray, " axis"], radius: float) -> float:
        """Return the radius of a sphere's widest section within the view, which is 0 if the view misses the sphere."""
        if not self.slab:
            return radius
        across = centre[AXES.index(self.along)]
        return math.sqrt(max(radius**2 - (across - np.clip(across, *self.slab)) ** 2, 0))
