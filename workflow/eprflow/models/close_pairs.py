"""The close pairs in a periodic box, from a list of cells. The soft modes need them anew in every training step."""

import numba
import numpy as np

CELLS_PER_PARTICLE = 16  # at most, however empty the box


@numba.njit(cache=True, nogil=True)
def _search(x: np.ndarray, box: np.ndarray, reach: float, grid: np.ndarray, ends: np.ndarray, apart: np.ndarray) -> int:
    """Each particle meets those that came before it. Returns the number of pairs, of which any that fit are written."""
    latest, earlier, count = np.full((grid[0], grid[1]), -1, np.int32), np.empty(len(x), np.int32), 0
    for i in range(len(x)):
        column, row = int(x[i, 0] / box[0] * grid[0]) % grid[0], int(x[i, 1] / box[1] * grid[1]) % grid[1]
        # With fewer than three cells along an axis, each is visited once.
        for near_column in range(column - 1, column - 1 + min(grid[0], 3)):
            for near_row in range(row - 1, row - 1 + min(grid[1], 3)):
                j = latest[near_column % grid[0], near_row % grid[1]]
                while j >= 0:
                    dx, dy = x[j, 0] - x[i, 0], x[j, 1] - x[i, 1]
                    dx, dy = dx - box[0] * np.rint(dx / box[0]), dy - box[1] * np.rint(dy / box[1])
                    if count < len(ends):
                        ends[count, 0], ends[count, 1], apart[count, 0], apart[count, 1] = j, i, dx, dy
                    count += dx * dx + dy * dy <= reach * reach
                    j = earlier[j]
        earlier[i], latest[column, row] = latest[column, row], i
    return count


def close_pairs(x: np.ndarray, box: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The two particles of each pair within `reach`, and the vector from the second to the first, on (pair, 2)."""
    cell = max(reach, np.sqrt(box.prod() / (CELLS_PER_PARTICLE * len(x))))
    grid, inside, room = np.maximum(box // cell, 1).astype(np.int64), x - box * np.floor(x / box), 4 * len(x)
    while True:
        ends, apart = np.empty((2, room), np.int64).T, np.empty((2, room), np.float32).T
        if (count := _search(inside, box, reach, grid, ends, apart)) <= room:
            return ends[:count], apart[:count]
        room = count
