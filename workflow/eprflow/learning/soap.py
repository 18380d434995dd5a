"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of Shampoo's preconditioner.

For weight matrices as small as ours the eigendecompositions cost little beside the gradient.
Every array here is a stack, with one weight to each place on its first axis.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from eprflow.learning.stacks import Stacks
from eprflow.models.product import product

LARGEST = 512  # longer axes are left unrotated
OF_MATRICES = 3  # a stack's axes; other weights are left unrotated too


class Moments(NamedTuple):
    mean: Array
    square: Array  # in the rotated basis
    covariances: tuple[Any, ...]  # for each axis of a weight a matrix, or None
    bases: tuple[Any, ...]


def _rotate(array: Array, bases: tuple[Array | None, ...], back: bool = False) -> Array:
    left, right = bases if array.ndim == OF_MATRICES else (None, None)
    if left is not None:
        array = product(left, array, transposed=not back)
    return array if right is None else product(array, right.mT if back else right)


def _covariance(gradient: Array, axis: int) -> Array:
    return product(gradient, gradient, transposed=True) if axis else product(gradient, gradient.mT)


def _eigenvectors(covariance: Array) -> Array:
    trace = jnp.trace(covariance, axis1=1, axis2=2)[:, None, None]
    return jnp.linalg.eigh(covariance / (trace + 1e-30))[1]


def _refresh(moments: Moments) -> Moments:
    bases = tuple(c if c is None else _eigenvectors(c) for c in moments.covariances)
    # Variances follow the change of basis through the squared overlaps of old and new directions.
    overlaps = tuple(
        b if b is None else product(a, b, transposed=True) ** 2 for a, b in zip(moments.bases, bases, strict=True)
    )
    return moments._replace(bases=bases, square=_rotate(moments.square, overlaps))


def _start(stack: Array) -> Moments:
    """In NumPy, as JAX would compile a program for each shape."""
    zero: Any = np.zeros(stack.shape, stack.dtype)

    def unit(length: int) -> np.ndarray | None:
        rotated = zero.ndim == OF_MATRICES and length <= LARGEST
        return np.tile(np.eye(length, dtype=zero.dtype), (len(zero), 1, 1)) if rotated else None

    bases = tuple(map(unit, zero.shape[1:]))
    return Moments(zero, zero, jax.tree.map(np.zeros_like, bases), bases)


def scale_by_soap(b1: float = 0.95, b2: float = 0.99, every: int = 20) -> optax.GradientTransformation:
    """For weights and gradients that are `Stacks`."""

    def accumulate(gradient: Array, old: Moments) -> Moments:
        covariances = tuple(
            c if c is None else b2 * c + (1 - b2) * _covariance(gradient, axis)
            for axis, c in enumerate(old.covariances)
        )
        square = b2 * old.square + (1 - b2) * _rotate(gradient, old.bases) ** 2
        return Moments(b1 * old.mean + (1 - b1) * gradient, square, covariances, old.bases)

    def init(weights: Any) -> tuple[Array, Stacks]:
        return jnp.zeros((), jnp.int32), weights.listing([_start(stack) for stack in weights.parts])

    def update(gradients: Any, state: Any, params: Any = None) -> Any:
        count = state[0] + 1
        moments = [accumulate(g, m) for g, m in zip(gradients.parts, state[1].parts, strict=True)]
        correction = jnp.sqrt(1 - b2**count) / (1 - b1**count)
        ratios = [correction * _rotate(m.mean, m.bases) / (jnp.sqrt(m.square) + 1e-9) for m in moments]
        # Just after a change of basis the variances are only approximate, so the ratios are bounded.
        steps = [_rotate(jnp.clip(r, -1, 1), m.bases, back=True) for r, m in zip(ratios, moments, strict=True)]
        moments = jax.lax.cond(count % every == 2, lambda: [_refresh(m) for m in moments], lambda: moments)
        return dataclasses.replace(gradients, parts=steps), (count, gradients.listing(moments))

    return optax.GradientTransformation(init, update)
