"""Cell and Verlet lists over fixed-point positions.

A position is one 64-bit integer, x + 2³² y, with each coordinate in units of its side over 2³². Overflow is
then the periodic boundary, and a difference is the minimum image. Sums of integers do not depend on their
order, which is why a trajectory does not depend on the skin, the sorting or the number of threads.
"""

from typing import Any

import numpy as np

from eprflow.simulation.compiler import f32, i32, i64, inlined, kernel, u32, u64


@inlined
def unpack(packed: Any) -> tuple[Any, Any]:
    return f32(i32(packed)), f32(i32((packed + i64(2**31)) >> 32))


@inlined
def pack(x: Any, y: Any) -> Any:
    return i64(i32(np.rint(x))) + (i64(i32(np.rint(y))) << 32)


@inlined
def unpack_at(halves: np.ndarray, i: Any) -> tuple[Any, Any]:
    """`unpack`, from a 32-bit view of the packed array. Loops over that fit twice as many particles in a vector."""
    low = halves[2 * i]
    return f32(low), f32(i32(halves[2 * i + 1] - (low >> i32(31))))


@kernel
def sort_by_cell(position: np.ndarray, columns: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the order of the particles by cell, row by row, and where each cell starts in it."""
    cell = np.empty(len(position), u32)
    for i in range(len(position)):
        x, y = position[i] & 0xFFFFFFFF, (position[i] >> 32) & 0xFFFFFFFF
        cell[i] = (y * rows >> 32) * columns + (x * columns >> 32)
    start = np.zeros(columns * rows + 2, i32)
    for c in cell:
        start[c + u32(2)] += 1
    for c in range(2, len(start)):
        start[c] += start[c - 1]
    order = np.empty(len(position), u32)
    for i, c in enumerate(cell):
        order[u32(start[c + u32(1)])] = i
        start[c + u32(1)] += 1
    return order, start[:-1]


@kernel
def split_work(start: np.ndarray, parts: int) -> np.ndarray:
    """The first cell of each of `parts` runs of cells with about equal work, and the end of the last."""
    bounds = np.full(parts + 1, len(start) - 1)
    bounds[0] = 0
    if parts > 1:
        occupancy = start[1:] - start[:-1]
        work = np.cumsum(occupancy * (occupancy + 2))
        bounds[1:-1] = np.searchsorted(work, work[-1] * np.arange(1, parts) // parts)
    return bounds


@kernel
def list_pairs(
    position: np.ndarray,
    start: np.ndarray,
    grid: tuple[int, int],
    cells: tuple[int, int],
    unit: tuple[Any, Any],
    reach: float,
    pairs: np.ndarray,
) -> int:
    """List, once each, the pairs within `reach` that have a particle in the run `cells`.

    Returns their number, or −1 if `pairs` might not hold them all.
    """
    columns, rows = grid
    low, count, limit = start[cells[0]], u64(0), f32(reach * reach)
    spans = np.empty((12, 2), i64)
    for cell in range(cells[0], cells[1]):
        if start[cell] == start[cell + 1]:
            continue
        row, column = divmod(cell, columns)
        n_spans = candidates = 0
        # With fewer than three cells along an axis, visit each once instead of wrapping onto it twice.
        for near_row in range(row - 1, row + 2) if rows >= 3 else range(rows):
            base = (near_row + rows if near_row < 0 else 0 if near_row == rows else near_row) * columns
            across = columns - 1 if column == 0 else 0
            wraps = columns >= 3 and (column == 0 or column == columns - 1)
            for side in range(1 + wraps):
                begin = start[base + (across if side else max(column - 1, 0))]
                end = start[base + (across + 1 if side else min(column + 2, columns))]
                # Earlier particles of this run have listed the pair already; those of other runs list their own.
                for first, last in ((i64(begin), i64(min(end, low))), (i64(max(begin, start[cell])), i64(end))):
                    spans[n_spans, 0], spans[n_spans, 1] = first, last
                    n_spans += last > first
                    candidates += max(last - first, 0)
        if i64(count) + candidates * (start[cell + 1] - start[cell]) >= len(pairs):
            return -1
        for i in range(start[cell], start[cell + 1]):
            own = position[u64(i)]
            for s in range(n_spans):
                first = i + 1 if spans[s, 0] <= i < spans[s, 1] else spans[s, 0]
                for j in range(u64(first), u64(spans[s, 1])):
                    dx, dy = unpack(own - position[j])
                    pairs[count] = i + (i64(j) << 32)
                    count += u64((dx * unit[0]) ** 2 + (dy * unit[1]) ** 2 < limit)
    return i64(count)


@kernel
def prune(position: np.ndarray, pairs: np.ndarray, unit: tuple[Any, Any], reach: float, near: np.ndarray) -> int:
    """Copy the `pairs` that are within `reach` to `near`, and return their number."""
    count, limit = u64(0), f32(reach * reach)
    for pair in pairs:
        dx, dy = unpack(position[u32(pair)] - position[u32(pair >> 32)])
        near[count] = pair
        count += u64((dx * unit[0]) ** 2 + (dy * unit[1]) ** 2 < limit)
    return i64(count)
