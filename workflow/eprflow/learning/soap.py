"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of Shampoo's preconditioner.

For weight matrices as small as ours the eigendecompositions cost little beside the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from eprflow.models.product import product

LARGEST = 512  # longer axes are left unrotated


class Moments(NamedTuple):
    mean: Array
    square: Array  # in the rotated basis
    covariances: tuple[Any, ...]  # for each axis a matrix, or None
    bases: tuple[Any, ...]


def _rotate(array: Array, bases: tuple[Array | None, ...], back: bool = False) -> Array:
    left, right = bases if array.ndim == 2 else (None, None)
    if left is not None:
        array = product(left, array, transposed=not back)
    return array if right is None else product(array, right.T if back else right)


def _covariance(gradient: Array, axis: int) -> Array:
    return product(gradient, gradient, transposed=True) if axis else product(gradient, gradient.T)


def _refresh(moments: Moments) -> Moments:
    bases = tuple(c if c is None else jnp.linalg.eigh(c / (jnp.trace(c) + 1e-30))[1] for c in moments.covariances)
    # Variances follow the change of basis through the squared overlaps of old and new directions.
    overlaps = tuple(b if b is None else (a.T @ b) ** 2 for a, b in zip(moments.bases, bases, strict=True))
    return moments._replace(bases=bases, square=_rotate(moments.square, overlaps))


def scale_by_soap(b1: float = 0.95, b2: float = 0.99, every: int = 20) -> optax.GradientTransformation:
    def start(weight: Array) -> Moments:
        # In NumPy, as JAX would compile a program for each shape.
        zero: Any = np.zeros(weight.shape, weight.dtype)
        eyes: Any = tuple(np.eye(n, dtype=zero.dtype) if zero.ndim == 2 and n <= LARGEST else None for n in zero.shape)
        return Moments(zero, zero, jax.tree.map(np.zeros_like, eyes), eyes)

    def accumulate(gradient: Array, old: Moments) -> Moments:
        covariances = tuple(
            c if c is None else b2 * c + (1 - b2) * _covariance(gradient, axis)
            for axis, c in enumerate(old.covariances)
        )
        square = b2 * old.square + (1 - b2) * _rotate(gradient, old.bases) ** 2
        return Moments(b1 * old.mean + (1 - b1) * gradient, square, covariances, old.bases)

    def init(weights: Any) -> Any:
        return jnp.zeros((), jnp.int32), [start(w) for w in jax.tree.leaves(weights)]

    def update(gradients: Any, state: Any, params: Any = None) -> Any:
        count, (leaves, structure) = state[0] + 1, jax.tree.flatten(gradients)
        moments = [accumulate(g, m) for g, m in zip(leaves, state[1], strict=True)]
        correction = jnp.sqrt(1 - b2**count) / (1 - b1**count)
        ratios = [correction * _rotate(m.mean, m.bases) / (jnp.sqrt(m.square) + 1e-9) for m in moments]
        # Just after a change of basis the variances are only approximate, so the ratios are bounded.
        steps = [_rotate(jnp.clip(r, -1, 1), m.bases, back=True) for r, m in zip(ratios, moments, strict=True)]
        moments = jax.lax.cond(count % every == 2, lambda: [_refresh(m) for m in moments], lambda: moments)
        return jax.tree.unflatten(structure, steps), (count, moments)

    return optax.GradientTransformation(init, update)
