"""A convolution over neighbours that commutes with rotations and reflections, in any dimension.

Features lie on (particle, component, channel). The first component is a scalar, and the others form a vector. A filter
is a radial function times 1, n or the traceless part of 2 n nᵀ, where n points away from the neighbour. Those three
have the angular orders 0, 1 and 2.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eprflow.models.aggregate import Coupling, Features, Term, aggregate
from eprflow.models.layers import normal_matrix
from eprflow.models.product import product, side_by_side, summed

ORDERS = (0, 0, 1, 2, 0, 1, 2)  # of the filters: for the particle itself, then for each of two radial functions
PATHS = 12  # the ways in which those filters take a scalar or a vector to a scalar or a vector


def _paths_of_order(order: int, dimension: int) -> list[list[np.ndarray]]:
    """Return a matrix on (component in, component out) for each path and each filter of one angular order."""
    scalar, *axes = np.eye(1 + dimension)
    if order == 0:
        return [[np.diag(scalar)], [np.diag(1 - scalar)]]
    if order == 1:
        return [[np.outer(scalar, axis) for axis in axes], [np.outer(axis, scalar) for axis in axes]]
    diagonal = [np.diag(axis - axes[-1]) for axis in axes[:-1]]  # the last entry is minus the sum of the others
    return [diagonal + [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(axes, 2)]]


def _angular_filters(n: list[Array]) -> list[Array]:
    """Return 1, the components of n, and the independent entries of the traceless part of 2 n nᵀ."""
    diagonal: list = [2 / len(n) * sum(a * a - b * b for b in n if b is not a) for a in n[:-1]]
    return [jnp.ones_like(n[0]), *n, *diagonal, *(2 * a * b for a, b in itertools.combinations(n, 2))]


def _parities(dimension: int) -> tuple[int, ...]:
    """Return the sign that each filter takes when the two particles swap."""
    return tuple((-1) ** order for order in ORDERS for _ in _paths_of_order(order, dimension)[0])


@functools.cache
def couplings(dimension: int) -> list[tuple[np.ndarray, Coupling]]:
    """Return the numbers of the paths into scalars, with the sums that they need, and the same for vectors."""
    parities, tensors, first = _parities(dimension), [], 0
    for order in ORDERS:
        for matrices in _paths_of_order(order, dimension):
            tensors.append(np.pad(matrices, ((first, len(parities) - first - len(matrices)), (0, 0), (0, 0))))
        first += len(matrices)

    def into(components: slice) -> tuple[np.ndarray, Coupling]:
        ending_here = np.stack(tensors)[..., components]  # on (path, filter, component in, component out)
        paths = np.flatnonzero(ending_here.any((1, 2, 3)))
        rows = ending_here[paths].transpose(3, 0, 1, 2).reshape(-1, len(parities), 1 + dimension)
        terms = tuple(Term._make([*where, int(rows[*where])]) for where in np.argwhere(rows).tolist())
        return paths, Coupling(terms, len(rows), parities)

    return [into(slice(1)), into(slice(1, None))]


class Edges(NamedTuple):
    filters: Float[Array, "neighbour particle filter"]
    table: Int[Array, "neighbour particle"]


def edges(n: list[Array], contact: Array, wide: Array, table: Array) -> Edges:
    """Build the filters from the components of n and from two radial functions, all on (neighbour, particle).

    Slot 0 of the table is the particle itself. The even filters of `contact` act on differences between neighbours,
    as a stiffness matrix does.
    """
    angular = _angular_filters(n)
    itself = (jnp.arange(len(table)) == 0)[:, None] * angular[0]
    near = [contact * part for part in angular]
    parities = _parities(len(n))[1:]
    near = [part - itself * summed(part) if parity > 0 else part for part, parity in zip(near, parities, strict=False)]
    return Edges(side_by_side([itself, *near, *(wide * part for part in angular)]), table)


class Convolution(eqx.Module):
    """A sum over neighbours along every path, followed by a learned mixing of the channels."""

    weight: Float[Array, "path_channel channel"]

    def __init__(self, channels: int, key: Array) -> None:
        self.weight = normal_matrix(key, PATHS * channels, channels, terms=6 * channels)

    def __call__(self, features: Features, graph: Edges) -> Features:
        particles, components, channels = features.shape
        parts = []
        for paths, coupling in couplings(components - 1):
            weight = self.weight.reshape(-1, channels, channels)[paths].reshape(-1, channels)
            gathered = aggregate(graph.filters, features, graph.table, coupling)
            parts.append(product(gathered.reshape(-1, len(weight)), weight).reshape(particles, -1, channels))
        return jnp.concatenate(parts, 1)
