"""The variables of a system, such as positions and orientations.

The values of a variable lie on (..., site, component). A site is a particle, or the whole of a time series. The
number of components is the length of the last axis, so the same code serves every dimension.
"""

import dataclasses
from typing import Any

import numpy as np

from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import Array, namespace, turned

TINY = 1e-12  # keeps the mean of two opposite unit vectors finite


@dataclasses.dataclass(frozen=True)
class Variable:
    """A vector in flat space, such as a position, a velocity or a propulsion of varying strength."""

    name: str
    diffusion: Any  # its diffusion coefficient D: a number, or an array that broadcasts over (site, component)
    learned: bool = True  # it has noise, and the data determine its part of the current velocity v
    reversible: bool = False  # it has neither noise nor an irreversible drift, so its part of v is zero
    odd: bool = False  # time reversal changes its sign
    partly_still: bool = False  # D is zero for some particles, whose value then never changes
    probe_length: float = 1.0  # how far a random probe of the divergence moves it, relative to the other variables
    periods: Any = None  # as `eprflow.physics.geometry` describes them

    def odd_components(self, size: int) -> np.ndarray:
        """Return, for each of `size` components, whether time reversal changes its sign."""
        return np.full(size, self.odd)

    def degrees_of_freedom(self, size: int) -> int:
        """Return the number of independent ways in which a value of `size` components can change."""
        return size

    def directions(self, values: Array) -> Array:
        """Return an orthonormal basis of the ways in which each value can change, on (direction, *values.shape)."""
        xp, size = namespace(values), values.shape[-1]
        return xp.broadcast_to(xp.eye(size).reshape(size, *[1] * (values.ndim - 1), size), (size, *values.shape))

    def along(self, values: Array, numbers: Array) -> Array:
        """Return the vectors whose components in the basis `directions` are the leading entries of `numbers`."""
        return sum(direction * numbers[..., i, None] for i, direction in enumerate(self.directions(values)))

    def tangent(self, values: Array, vectors: Array) -> Array:
        """Return the part of `vectors` along which the variable can move."""
        return namespace(vectors).where(self.diffusion > 0, vectors, 0) if self.partly_still else vectors

    def onto(self, values: Array) -> Array:
        """Return the nearest values that the variable can take."""
        return values

    def increment(self, before: Array, after: Array) -> Array:
        """Return the shortest step from `before` to `after`."""
        return minimum_image(after - before, self.periods)

    def midpoint(self, before: Array, increment: Array) -> Array:
        """Return the point halfway along a step."""
        return before + increment / 2

    def over_diffusion(self, values: Array) -> Array:
        """Divide by D. The values must vanish wherever D does."""
        if self.partly_still:
            return values / namespace(self.diffusion).where(self.diffusion > 0, self.diffusion, 1)
        return values / self.diffusion

    def dot(self, a: Array, b: Array) -> Array:
        """Return a·D⁻¹b for each site."""
        return self.over_diffusion(a * b).sum(-1)


@dataclasses.dataclass(frozen=True)
class Scalars(Variable):
    """Unrelated numbers, such as the channels of a time series. A component that has a period is an angle."""

    velocities: tuple[int, ...] = ()  # the components whose sign time reversal changes

    def odd_components(self, size: int) -> np.ndarray:
        return np.isin(np.arange(size), self.velocities)


class Direction(Variable):
    """A unit vector, on the circle or on the sphere. Its current v is tangent there, and ∇·v is taken there too."""

    def degrees_of_freedom(self, size: int) -> int:
        return size - 1

    def directions(self, values: Array) -> Array:
        if values.shape[-1] == 2:
            return turned(values)[None]
        # The reflection that takes the last axis to ∓g takes the other axes to a basis of the tangent plane.
        xp, size = namespace(values), values.shape[-1]
        axes = xp.eye(size, dtype=values.dtype)
        mirror = self.onto(self.onto(values) + xp.where(values[..., -1:] < 0, -axes[-1], axes[-1]))
        return xp.stack([axes[axis] - 2 * mirror[..., axis, None] * mirror for axis in range(size - 1)])

    def tangent(self, values: Array, vectors: Array) -> Array:
        radial = values * (values * vectors).sum(-1, keepdims=True) / (values * values).sum(-1, keepdims=True)
        return super().tangent(values, vectors - radial)

    def onto(self, values: Array) -> Array:
        return values / namespace(values).linalg.norm(values, axis=-1, keepdims=True)

    def midpoint(self, before: Array, increment: Array) -> Array:
        middle = super().midpoint(before, increment)
        return middle / (namespace(middle).linalg.norm(middle, axis=-1, keepdims=True) + TINY)
