"""Weights of one shape, kept as one array during training.

XLA spends time on each array that a step returns, and on compiling the optimiser for each. A deep network has
hundreds with the optimiser's, but few shapes.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Stacks(eqx.Module):
    """A tree's leaves, or something that belongs to each. Every array in `parts` has the leaves on its first axis."""

    parts: list[Any]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the numbers of each part's leaves
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Stacks":
        leaves, structure = jax.tree.flatten(tree)
        alike = defaultdict(list)
        for number, leaf in enumerate(leaves):
            alike[leaf.shape, leaf.dtype].append(number)
        return cls([], tuple(map(tuple, alike.values())), structure).refilled(tree)

    def refilled(self, tree: Any) -> "Stacks":
        """The inverse of `apart`, on the host."""
        leaves = self.structure.flatten_up_to(tree)
        parts = [jax.tree.map(lambda *own: np.stack(own), *(leaves[n] for n in group)) for group in self.members]
        return Stacks(parts, self.members, self.structure)

    def listing(self, parts: Sequence[Any]) -> "Stacks":
        """Other parts for the same leaves, which come apart as a plain list."""
        return Stacks(list(parts), self.members, jax.tree.structure([0] * self.structure.num_leaves))

    def apart(self) -> Any:
        leaves: dict[int, Any] = {}
        for group, part in zip(self.members, self.parts, strict=True):
            arrays, inner = jax.tree.flatten(part)
            rows = zip(*(_rows(array) for array in arrays), strict=True)
            leaves |= {number: jax.tree.unflatten(inner, row) for number, row in zip(group, rows, strict=True)}
        return self.structure.unflatten([leaves[number] for number in sorted(leaves)])


def _rows(array: Any) -> Sequence[Any]:
    """Outside a program in NumPy, as JAX would compile one for each shape."""
    if isinstance(array, jax.core.Tracer):
        return jnp.unstack(array)
    return [np.asarray(row) for row in np.asarray(array)]


def _is_stacks(node: Any) -> bool:
    return isinstance(node, Stacks)


def unstacked(tree: Any) -> Any:
    """With all of its stacks taken apart, which is how models and checkpoints store them."""
    return jax.tree.map(lambda node: node.apart() if _is_stacks(node) else node, tree, is_leaf=_is_stacks)


def stacked_like(model: Any, tree: Any) -> Any:
    """The inverse of `unstacked`, for a `tree` with the structure of `unstacked(model)`."""
    return jax.tree.map(lambda old, new: old.refilled(new) if _is_stacks(old) else new, model, tree, is_leaf=_is_stacks)
