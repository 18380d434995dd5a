"""Graph colouring, so that one derivative gives the diagonal of the Jacobian for many particles at once."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def colour(table: np.ndarray, order: np.ndarray, steps: int) -> np.ndarray:
    """Greedily colour the particles in `order` so that any two within `steps` steps differ. Others get −1."""
    colours = np.full(len(table), -1, np.int32)
    visitor, taken, queue = colours.copy(), np.full(len(table) + 1, -1, np.int32), colours.copy()
    for i in order:
        queue[0], visitor[i], begin, end = i, i, 0, 1
        for _ in range(steps):
            frontier, begin = queue[begin:end], end
            for j in frontier:
                for k in table[j]:
                    if visitor[k] != i:
                        visitor[k], queue[end] = i, k
                        end += 1
                        if colours[k] >= 0:
                            taken[colours[k]] = i
        free = 0
        while taken[free] == i:
            free += 1
        colours[i] = free
    return colours
