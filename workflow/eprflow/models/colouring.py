"""Graph colouring, so that one derivative gives the diagonal of the Jacobian for many particles at once."""

import numba
import numpy as np

SWEEPS, LONGEST_WALK, STEP_WEIGHT = 2, 3, 0.1


@numba.njit(cache=True, nogil=True)
def colour(table: np.ndarray, order: np.ndarray, steps: int) -> np.ndarray:
    """Colour the particles in `order` greedily, so that any two within `steps` steps differ. The others get −1."""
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


@numba.njit(cache=True, nogil=True)
def spread(table: np.ndarray, order: np.ndarray, count: int) -> np.ndarray:
    """Give the particles in `order` one of `count` colours, keeping equal colours far apart. The others get −1.

    Each particle takes the colour with the weakest ties. A tie is the square of the weighted number of short walks
    between two particles, which stands in for the variance that one adds to the other's estimate.
    """
    colours, walks = np.full(len(table), -1, np.int32), np.zeros((2, len(table)))
    visitor, reached, ties = colours.copy(), colours.copy(), np.zeros(count)
    for turn in range(SWEEPS * len(order)):
        i = order[turn % len(order)]
        reached[0], visitor[i], walks[0, i], end = i, turn, 1.0, 1
        for _ in range(LONGEST_WALK):
            for j in reached[:end]:
                for k in table[j]:
                    if visitor[k] != turn:
                        visitor[k], reached[end] = turn, k
                        end += 1
                    walks[1, k] += STEP_WEIGHT * walks[0, j] if k != j else 0.0
            for j in reached[:end]:
                walks[0, j], walks[1, j] = walks[0, j] + walks[1, j], 0.0
        ties[:] = 0
        for j in reached[:end]:
            if j != i and colours[j] >= 0:
                ties[colours[j]] += walks[0, j] ** 2
            walks[0, j] = 0.0
        colours[i] = ties.argmin()
    return colours
