"""Points in phase space, and vector algebra that serves NumPy and JAX in any dimension."""

from collections.abc import Callable, ItemsView, Iterator
from typing import Any

import numpy as np

Array = Any  # NumPy on the host, JAX under a transformation
USUAL_VARIABLES = ("x", "g", "p")  # position, orientation and velocity


def _place(name: str) -> tuple[int, str]:
    """The usual variables come first, and any others follow alphabetically."""
    return USUAL_VARIABLES.index(name) if name in USUAL_VARIABLES else len(USUAL_VARIABLES), name


class State:
    """Named arrays, one for each variable, most often on (..., particle, axis). Iterating gives the arrays.

    Arguments without a name are x, g and p, in that order.
    Import `eprflow.physics.tracing` before handing a state to JAX.
    """

    def __init__(self, *in_order: Array, **named: Array) -> None:
        parts = dict(zip(USUAL_VARIABLES, in_order, strict=False)) | named
        self._parts = {name: parts[name] for name in sorted(parts, key=_place)}

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._parts:
            raise AttributeError(f"the state has no variable {name!r}")
        return self._parts[name]

    def __getitem__(self, name: str) -> Array:
        return self._parts[name]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._parts.values())

    def __repr__(self) -> str:
        return f"State({self._parts})"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._parts)

    def items(self) -> ItemsView[str, Array]:
        return self._parts.items()

    def replace(self, **parts: Array) -> "State":
        return State(**self._parts | parts)

    def map(self, function: Callable[..., Array], *others: "State") -> "State":
        """Apply `function` to each variable's array, together with the same variable's arrays in `others`."""
        return State(**{name: function(part, *(other[name] for other in others)) for name, part in self.items()})

    def at(self, index: Any) -> "State":
        return self.map(lambda part: part[index])


def joined(states: list[State], join: Callable[..., Array] = np.concatenate, axis: int = 0) -> State:
    return states[0].map(lambda *parts: join(parts, axis=axis), *states[1:])


def namespace(*arrays: Array) -> Any:
    """Return `jax.numpy` if any of the arrays is a JAX array, and otherwise `numpy`."""
    spaces = (array.__array_namespace__() for array in arrays if hasattr(array, "__array_namespace__"))
    return next((space for space in spaces if space is not np), np)


def dot(a: Array, b: Array) -> Array:
    """Return a·b over the last axis. XLA takes several times as long if it reduces so short an axis itself."""
    return sum(a[..., axis] * b[..., axis] for axis in range(a.shape[-1]))


def weighted_sum(weights: Array, vectors: Array) -> Array:
    """Return Σ_j w_ij u_ij on (..., particle, axis), from arrays on (..., particle, neighbour[, axis])."""
    parts = [(weights * vectors[..., axis]).sum(-1) for axis in range(vectors.shape[-1])]
    return namespace(weights, vectors).stack(parts, axis=-1)


def turned(vectors: Array) -> Array:
    """Return ẑ × u. In the plane, that is u turned a quarter anticlockwise."""
    rest = [0 * vectors[..., axis] for axis in range(2, vectors.shape[-1])]
    return namespace(vectors).stack([-vectors[..., 1], vectors[..., 0], *rest], axis=-1)


def cross(a: Array, b: Array) -> Array:
    """Return a × b. In the plane it has one component, that along ẑ."""
    if a.shape[-1] == 2:
        return dot(turned(a), b)[..., None]
    return namespace(a, b).cross(a, b)


def spun(angular_velocity: Array, vectors: Array) -> Array:
    """Return ω × u, the rate of change of a rotating vector u. In the plane, ω has one component."""
    if vectors.shape[-1] == 2:
        return angular_velocity * turned(vectors)
    return namespace(angular_velocity, vectors).cross(angular_velocity, vectors)


def about_z(rate: Array, dimension: int) -> Array:
    """Return the angular velocity of a rotation about ẑ, in the form that `spun` and `rotated` take."""
    return rate if dimension == 2 else rate * np.array([0, 0, 1], np.float32)


def rotated(rotation: Array, vectors: Array) -> Array:
    """Return the vectors turned about the direction of `rotation`, by its length in radians (Rodrigues' formula)."""
    xp = namespace(rotation)
    if vectors.shape[-1] == 2:
        return xp.cos(rotation) * vectors + xp.sin(rotation) * turned(vectors)
    turns = xp.sqrt(dot(rotation, rotation))[..., None] / (2 * np.pi)
    sideways = spun(rotation, vectors)
    return vectors + xp.sinc(2 * turns) * sideways + xp.sinc(turns) ** 2 / 2 * spun(rotation, sideways)
