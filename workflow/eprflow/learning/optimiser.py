"""The optimiser SOAP, and the stacks of weights that all optimisers work on.

SOAP (Vyas et al., arXiv:2409.11321) is Adam in the eigenbasis of Shampoo's preconditioner. For weight matrices as
small as ours, the eigendecompositions cost little beside the gradient.

Weights of one shape are kept as one array during training. XLA spends time on each array that a step returns, and on
compiling the optimiser for each. A deep network and its optimiser have hundreds of arrays, but few shapes.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from eprflow.models.product import product

BETA1, BETA2 = 0.95, 0.99  # Adam's decay rates, for the mean and for the squares
RENEWAL = 20  # steps between eigendecompositions
LARGEST = 512  # longer axes of a weight are left unrotated
OF_MATRICES = 3  # the number of axes in a stack of matrices; other weights are left unrotated too


class Stacks(eqx.Module):
    """A tree's leaves, or their optimiser's state, grouped by shape. Each array has the leaves on its first axis."""

    parts: list[Any]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the numbers of each part's leaves
    structure: Any = eqx.field(static=True)

    @classmethod
    def from_tree(cls, tree: Any) -> "Stacks":
        leaves, structure = jax.tree.flatten(tree)
        alike = defaultdict(list)
        for number, leaf in enumerate(leaves):
            alike[leaf.shape, leaf.dtype].append(number)
        return cls([], tuple(map(tuple, alike.values())), structure).refilled(tree)

    def refilled(self, tree: Any) -> "Stacks":
        """Stack the leaves of `tree` in the same way, on the host. This is the inverse of `apart`."""
        leaves = self.structure.flatten_up_to(tree)
        parts = [jax.tree.map(lambda *arrays: np.stack(arrays), *(leaves[n] for n in group)) for group in self.members]
        return Stacks(parts, self.members, self.structure)

    def listing(self, parts: Sequence[Any]) -> "Stacks":
        """Return stacks with other parts for the same leaves, which come apart as a plain list."""
        return Stacks(list(parts), self.members, jax.tree.structure([0] * self.structure.num_leaves))

    def apart(self) -> Any:
        """Return the tree."""
        leaves: dict[int, Any] = {}
        for group, part in zip(self.members, self.parts, strict=True):
            arrays, inner = jax.tree.flatten(part)
            rows = zip(*(_rows(array) for array in arrays), strict=True)
            leaves |= {number: jax.tree.unflatten(inner, row) for number, row in zip(group, rows, strict=True)}
        return self.structure.unflatten([leaves[number] for number in sorted(leaves)])


def _rows(array: Any) -> Sequence[Any]:
    """Unstack an array. Outside a compiled program NumPy does it, since JAX would compile one for each shape."""
    if isinstance(array, jax.core.Tracer):
        return jnp.unstack(array)
    return [np.asarray(row) for row in np.asarray(array)]


def _is_stacks(node: Any) -> bool:
    return isinstance(node, Stacks)


def unstacked(tree: Any) -> Any:
    """Return the tree with all its stacks taken apart, which is how models and checkpoints store them."""
    return jax.tree.map(lambda node: node.apart() if _is_stacks(node) else node, tree, is_leaf=_is_stacks)


def stacked_like(model: Any, tree: Any) -> Any:
    """Undo `unstacked`, for a `tree` with the structure of `unstacked(model)`."""
    return jax.tree.map(lambda old, new: old.refilled(new) if _is_stacks(old) else new, model, tree, is_leaf=_is_stacks)


class Moments(NamedTuple):
    """The state of SOAP for one stack."""

    mean: Array
    square: Array  # in the rotated basis
    covariances: tuple[Any, ...]  # a matrix or None for each axis of a weight
    bases: tuple[Any, ...]


def _rotate(array: Array, bases: tuple[Array | None, ...], back: bool = False) -> Array:
    left, right = bases if array.ndim == OF_MATRICES else (None, None)
    if left is not None:
        array = product(left, array, transposed=not back)
    return array if right is None else product(array, right.mT if back else right)


def _refresh(moments: Moments) -> Moments:
    scaled = jax.tree.map(lambda c: c / (jnp.trace(c, axis1=1, axis2=2)[:, None, None] + 1e-30), moments.covariances)
    bases = jax.tree.map(lambda covariance: jnp.linalg.eigh(covariance)[1], scaled)
    # Variances follow the change of basis through the squared overlaps of old and new directions.
    overlaps = jax.tree.map(lambda old, new: product(old, new, transposed=True) ** 2, moments.bases, bases)
    return moments._replace(bases=bases, square=_rotate(moments.square, overlaps))


def _start(stack: Array) -> Moments:
    """Return the initial state. It is made in NumPy, since JAX would compile a program for each shape."""
    zero: Any = np.zeros(stack.shape, stack.dtype)

    def unit(length: int) -> np.ndarray | None:
        rotated = zero.ndim == OF_MATRICES and length <= LARGEST
        return np.tile(np.eye(length, dtype=zero.dtype), (len(zero), 1, 1)) if rotated else None

    bases = tuple(map(unit, zero.shape[1:]))
    return Moments(zero, zero, jax.tree.map(np.zeros_like, bases), bases)


def _accumulate(gradient: Array, old: Moments) -> Moments:
    def renewed(covariance: Array, axis: int) -> Array:
        outer = product(gradient, gradient, transposed=True) if axis else product(gradient, gradient.mT)
        return BETA2 * covariance + (1 - BETA2) * outer

    covariances = tuple(c if c is None else renewed(c, axis) for axis, c in enumerate(old.covariances))
    square = BETA2 * old.square + (1 - BETA2) * _rotate(gradient, old.bases) ** 2
    return Moments(BETA1 * old.mean + (1 - BETA1) * gradient, square, covariances, old.bases)


def scale_by_soap() -> optax.GradientTransformation:
    """Return SOAP for weights and gradients that are `Stacks`."""

    def init(weights: Any) -> tuple[Array, Stacks]:
        return jnp.zeros((), jnp.int32), weights.listing([_start(stack) for stack in weights.parts])

    def update(gradients: Any, state: Any, params: Any = None) -> Any:
        count = state[0] + 1
        moments = [_accumulate(g, m) for g, m in zip(gradients.parts, state[1].parts, strict=True)]
        correction = jnp.sqrt(1 - BETA2**count) / (1 - BETA1**count)
        ratios = [correction * _rotate(m.mean, m.bases) / (jnp.sqrt(m.square) + 1e-9) for m in moments]
        # Just after a change of basis the variances are only approximate, so the ratios are bounded.
        steps = [_rotate(jnp.clip(r, -1, 1), m.bases, back=True) for r, m in zip(ratios, moments, strict=True)]
        moments = jax.lax.cond(count % RENEWAL == 2, lambda: [_refresh(m) for m in moments], lambda: moments)
        return dataclasses.replace(gradients, parts=steps), (count, gradients.listing(moments))

    return optax.GradientTransformation(init, update)
