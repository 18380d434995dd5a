"""Cell lists and Verlet lists over fixed-point positions.

A coordinate is a 32-bit integer, in units of its side over 2³². Overflow is then the periodic boundary, and a
difference is the minimum image. Sums of integers do not depend on their order, so a trajectory does not depend on
the skin, the sorting or the number of threads.

Two coordinates share a 64-bit word, as x + 2³² y, and positions are arrays on (word, particle). In three dimensions
a second word holds z beside an axis of no length. `units` holds the length of one unit along each axis. A tuple's
size is part of its type, so Numba compiles each dimension apart and unrolls the loops over words.
"""

from typing import Any

import numpy as np

from eprflow.simulation.compiler import f32, i32, i64, inlined, kernel, u32, u64

Units = tuple[float, ...]
Grid = tuple[int, int, int]  # the numbers of cells along x, y and z

LOW_HALF = 0xFFFFFFFF
MOST_SPANS = 36  # nine rows of neighbouring cells, each cut once by the boundary and once by another thread's run


@inlined
def unpack(word: Any) -> tuple[Any, Any]:
    return f32(i32(word)), f32(i32((word + i64(2**31)) >> 32))


@inlined
def pack(x: Any, y: Any) -> Any:
    return i64(i32(np.rint(x))) + (i64(i32(np.rint(y))) << 32)


@inlined
def unpack_at(halves: np.ndarray, i: Any) -> tuple[Any, Any]:
    """Unpack word i from a 32-bit view of the words. A loop over that view fits twice as many words in a vector."""
    low = halves[2 * i]
    return f32(low), f32(i32(halves[2 * i + 1] - (low >> i32(31))))


@inlined
def squared_length(first_word: Any, last_word: Any, units: Units) -> Any:
    """Return the squared length of a separation. In the plane there is only one word, and `last_word` is ignored."""
    x, y = unpack(first_word)
    in_plane = (x * units[0]) ** 2 + (y * units[1]) ** 2
    return in_plane if len(units) == 2 else in_plane + (unpack(last_word)[0] * units[-2]) ** 2


@kernel
def sort_by_cell(position: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of the particles by cell, row by row, and where each cell starts in that order."""
    (columns, rows, layers), xy, z = grid, position[0], position[-1]
    cell = np.empty(len(xy), u32)
    for i in range(len(xy)):
        row = ((z[i] & LOW_HALF) * layers >> 32) * rows + (((xy[i] >> 32) & LOW_HALF) * rows >> 32)
        cell[i] = row * columns + ((xy[i] & LOW_HALF) * columns >> 32)
    start = np.zeros(columns * rows * layers + 2, i32)
    for c in cell:
        start[c + u32(2)] += 1
    for c in range(2, len(start)):
        start[c] += start[c - 1]
    order = np.empty(len(xy), u32)
    for i, c in enumerate(cell):
        order[u32(start[c + u32(1)])] = i
        start[c + u32(1)] += 1
    return order, start[:-1]


@kernel
def split_work(start: np.ndarray, parts: int) -> np.ndarray:
    """Return the first cell of each of `parts` runs of cells with about equal work, and the end of the last run."""
    bounds = np.full(parts + 1, len(start) - 1)
    bounds[0] = 0
    if parts > 1:
        occupancy = start[1:] - start[:-1]
        work = np.cumsum(occupancy * (occupancy + 2))
        bounds[1:-1] = np.searchsorted(work, work[-1] * np.arange(1, parts) // parts)
    return bounds


@inlined
def _around(index: int, count: int) -> range:
    """Return the neighbouring cells along an axis. Of fewer than three cells, each is visited only once."""
    return range(index - 1, index + 2) if count >= 3 else range(count)


@inlined
def _wrapped(index: int, count: int) -> int:
    return index + count if index < 0 else 0 if index == count else index


@kernel
def list_pairs(
    position: np.ndarray,
    start: np.ndarray,
    grid: Grid,
    cells: tuple[int, int],
    units: Units,
    reach: float,
    pairs: np.ndarray,
) -> int:
    """List, once each, the pairs within `reach` that have a particle in the run `cells`.

    Return their number, or −1 if `pairs` might not hold them all.
    """
    (columns, rows, layers), xy, z = grid, position[0], position[-1]
    low, count, limit = start[cells[0]], u64(0), f32(reach * reach)
    spans = np.empty((MOST_SPANS, 2), i64)  # the ranges of particles that may be near those of one cell
    for cell in range(cells[0], cells[1]):
        if start[cell] == start[cell + 1]:
            continue
        row, column = divmod(cell, columns)
        layer, row = divmod(row, rows) if len(units) > 2 else (0, row)
        across = columns - 1 if column == 0 else 0  # the column beyond the periodic boundary
        wraps = columns >= 3 and (column == 0 or column == columns - 1)
        n_spans = candidates = 0
        for near_layer in _around(layer, layers if len(units) > 2 else 1):
            for near_row in _around(row, rows):
                base = (_wrapped(near_layer, layers) * rows + _wrapped(near_row, rows)) * columns
                for side in range(2 if wraps else 1):
                    begin = start[base + (across if side else max(column - 1, 0))]
                    end = start[base + (across + 1 if side else min(column + 2, columns))]
                    # Earlier particles of this run have listed the pair already. Other runs list it for themselves.
                    for first, last in ((i64(begin), i64(min(end, low))), (i64(max(begin, start[cell])), i64(end))):
                        spans[n_spans, 0], spans[n_spans, 1] = first, last
                        n_spans += i64(last > first)
                        candidates += max(last - first, 0)
        if i64(count) + candidates * (start[cell + 1] - start[cell]) >= len(pairs):
            return -1
        for i in range(start[cell], start[cell + 1]):
            xy_i, z_i = xy[u64(i)], z[u64(i)]
            for s in range(n_spans):
                first = i + 1 if spans[s, 0] <= i < spans[s, 1] else spans[s, 0]
                for j in range(u64(first), u64(spans[s, 1])):
                    pairs[count] = i + (i64(j) << 32)  # the next pair overwrites one that is too far: no branch
                    count += u64(squared_length(xy_i - xy[j], z_i - z[j], units) < limit)
    return i64(count)


@kernel
def prune(position: np.ndarray, pairs: np.ndarray, units: Units, reach: float, near: np.ndarray) -> int:
    """Copy the `pairs` that are within `reach` to `near`, and return their number."""
    count, limit, xy, z = u64(0), f32(reach * reach), position[0], position[-1]
    for pair in pairs:
        i, j = u32(pair), u32(pair >> 32)
        near[count] = pair
        count += u64(squared_length(xy[i] - xy[j], z[i] - z[j], units) < limit)
    return i64(count)
