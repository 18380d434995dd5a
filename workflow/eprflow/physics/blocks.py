"""Blocks of coordinates. Each knows its space, its noise and what time reversal does to it."""

import dataclasses
from typing import Any

from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import Array, namespace, turned


@dataclasses.dataclass(frozen=True)
class Block:
    """A block in flat space. Arrays are on (..., particle, axis)."""

    name: str
    diffusion: Any  # D: a number, or an array that broadcasts over (particle, axis)
    learned: bool = True  # it has noise and a known irreversible drift, so snapshots determine its part of v
    reversible: bool = False  # it has neither, so its part of v is zero
    odd: bool = False  # time reversal flips it
    partly_still: bool = False  # D is zero for some particles, which never move in it
    probe_length: float = 1.0  # how far a probe moves it while other blocks are probed too
    periods: Any = None

    def directions(self, values: Array) -> Array:
        """An orthonormal basis of the ways in which each particle can move, on (direction, ..., particle, axis)."""
        xp, axes = namespace(values), values.shape[-1]
        return xp.broadcast_to(xp.eye(axes).reshape(axes, *[1] * (values.ndim - 1), axes), (axes, *values.shape))

    def along(self, values: Array, numbers: Array) -> Array:
        """The vectors whose components in the basis `directions` are the leading entries of `numbers`."""
        return sum(direction * numbers[..., i, None] for i, direction in enumerate(self.directions(values)))

    def tangent(self, values: Array, vectors: Array) -> Array:
        """The part of `vectors` along which the block can move."""
        return namespace(vectors).where(self.diffusion > 0, vectors, 0) if self.partly_still else vectors

    def onto(self, values: Array) -> Array:
        """The nearest point of the block's space."""
        return values

    def increment(self, before: Array, after: Array) -> Array:
        return minimum_image(after - before, self.periods)

    def midpoint(self, before: Array, increment: Array) -> Array:
        return before + increment / 2

    def over_diffusion(self, values: Array) -> Array:
        """The metric D⁻¹, for values that vanish wherever D does."""
        if self.partly_still:
            return values / namespace(self.diffusion).where(self.diffusion > 0, self.diffusion, 1)
        return values / self.diffusion

    def dot(self, a: Array, b: Array) -> Array:
        """a·D⁻¹b for each particle."""
        return self.over_diffusion(a * b).sum(-1)


class Direction(Block):
    """A unit vector in the plane. Vectors on it are tangent, v = v_θ (−sin θ, cos θ), and ∇·v means ∂v_θ/∂θ."""

    def directions(self, values: Array) -> Array:
        return turned(values)[None]

    def tangent(self, values: Array, vectors: Array) -> Array:
        radial = values * (values * vectors).sum(-1, keepdims=True) / (values * values).sum(-1, keepdims=True)
        return super().tangent(values, vectors - radial)

    def onto(self, values: Array) -> Array:
        return values / namespace(values).linalg.norm(values, axis=-1, keepdims=True)

    def midpoint(self, before: Array, increment: Array) -> Array:
        middle = super().midpoint(before, increment)
        return middle / (namespace(middle).linalg.norm(middle, axis=-1, keepdims=True) + 1e-12)  # opposite ends give 0
