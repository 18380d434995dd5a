"""Convolution over neighbours that commutes with rotations and reflections of the plane.

Features are on (particle, component, channel), with components (scalar, vector x, vector y). A filter is a
fixed radial function times 1, n or the traceless part of n nᵀ, where n points from the neighbour.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.models.aggregate import Coupling, aggregate
from eprflow.models.drawing import normal_matrix
from eprflow.models.neighbour_sums import Term
from eprflow.models.product import product, side_by_side, summed

Features = Float[Array, "particle component channel"]

# For each angular order, its couplings as tensors on (filter of that order, component in, component out).
COUPLINGS = {
    0: [[np.diag([1, 0, 0])], [np.diag([0, 1, 1])]],
    1: [[np.outer(np.eye(3)[0], e) for e in np.eye(3)[1:]], [np.outer(e, np.eye(3)[0]) for e in np.eye(3)[1:]]],
    2: [[np.diag([0, 1, -1]), np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])]],
}
ORDERS = (0, 0, 1, 2, 0, 1, 2)  # the particle itself, its contacts, and its wider surroundings
PARITY = tuple((-1) ** m for m in ORDERS for _ in COUPLINGS[m][0])


def _paths() -> Float[np.ndarray, "path filter component component"]:
    paths, first = [], 0
    for m in ORDERS:
        for coupling in COUPLINGS[m]:
            paths.append(np.zeros((len(PARITY), 3, 3), np.float32))
            paths[-1][first : first + len(coupling)] = coupling
        first += len(COUPLINGS[m][0])
    return np.stack(paths)


PATHS = _paths()


def _into(components: slice) -> tuple[np.ndarray, Coupling]:
    """The paths that end in these components, and the sums that they need, on (component out, path)."""
    paths = np.flatnonzero(PATHS[..., components].any((1, 2, 3)))
    tensor = PATHS[paths][..., components].transpose(3, 0, 1, 2).reshape(-1, len(PARITY), 3)
    terms = tuple(Term._make([*where, int(tensor[*where])]) for where in np.argwhere(tensor).tolist())
    return paths, Coupling(terms, len(tensor), PARITY)


INTO_SCALARS, INTO_VECTORS = _into(slice(1)), _into(slice(1, 3))


class Edges(NamedTuple):
    filters: Float[Array, "neighbour particle filter"]
    table: Array


def edges(n: list[Array], contact: Array, wide: Array, table: Array) -> Edges:
    """Filters from unit vectors and two radial weights on (neighbour, particle). Slot 0 is the particle itself.

    Even contact filters act on differences, as the stiffness matrix of the contact network does.
    """
    nx, ny = n
    angular = [jnp.ones_like(nx), nx, ny, nx * nx - ny * ny, 2 * nx * ny]
    own = (jnp.arange(len(table)) == 0)[:, None] * angular[0]
    near = [contact * a for a in angular]
    near = [f - own * summed(f) if PARITY[1 + i] > 0 else f for i, f in enumerate(near)]
    return Edges(side_by_side([own, *near, *(wide * a for a in angular)]), table)


class Convolution(eqx.Module):
    weight: Float[Array, "path_channel channel"]

    def __init__(self, channels: int, key: Array) -> None:
        self.weight = normal_matrix(key, len(PATHS) * channels, channels, terms=6 * channels)

    def __call__(self, h: Features, graph: Edges) -> Features:
        n, _, channels = h.shape
        parts = []
        for paths, coupling in (INTO_SCALARS, INTO_VECTORS):
            weight = self.weight.reshape(-1, channels, channels)[paths].reshape(-1, channels)
            gathered = aggregate(graph.filters, h, graph.table, coupling)
            parts.append(product(gathered.reshape(-1, len(weight)), weight).reshape(n, -1, channels))
        return jnp.concatenate(parts, 1)
