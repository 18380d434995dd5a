"""The 2D kernels of the soft modes: finding contacts, and applying polynomials of their stiffness matrix K.

A polynomial is a Chebyshev series in 1 − 2K, for K between 0 and 1, and `series` has a row of coefficients for each.
A spring is two particles, its `ends`, and a vector n along it whose squared length is its stiffness. It adds
(n·(u_i − u_j))² to u·Ku.

Every training step needs both. For 4096 particles on one core, `close_pairs` takes 0.4 ms against 2.5 ms with SciPy's
k-d tree, and `filtered` at degree 32 takes 0.8 ms against 15 ms with SciPy's sparse matrices.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from eprflow.models.native import in_every_lane

CELLS_PER_PARTICLE = 16  # at most, however empty the box is
TILE = 16  # particles whose diagonal blocks are computed together
COLOURS_AT_ONCE = 8
NARROW, WIDE = 4, 16  # columns that go through a spring together; their number is a multiple of the first


@numba.njit(cache=True, nogil=True)
def _search(x: np.ndarray, box: np.ndarray, reach: float, grid: np.ndarray, ends: np.ndarray, apart: np.ndarray) -> int:
    """Meet each particle with the earlier ones in a list of cells. Count all pairs, and write those that fit."""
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
                    count += 1 if dx * dx + dy * dy <= reach * reach else 0
                    j = earlier[j]
        earlier[i], latest[column, row] = latest[column, row], i
    return count


def close_pairs(x: np.ndarray, box: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the two particles of each pair within `reach`, and the vector from the second to the first."""
    cell = max(reach, np.sqrt(box.prod() / (CELLS_PER_PARTICLE * len(x))))
    grid, inside, room = np.maximum(box // cell, 1).astype(np.int64), x - box * np.floor(x / box), 4 * len(x)
    while True:
        ends, apart = np.empty((2, room), np.int64).T, np.empty((2, room), np.float32).T
        if (count := _search(inside, box, reach, grid, ends, apart)) <= room:
            return ends[:count], apart[:count]
        room = count


@intrinsic(prefer_literal=True)
def _pull(_: Any, lanes: Any, now: Any, other: Any, i: Any, j: Any, column: Any, nx: Any, ny: Any, scale: Any) -> Any:
    """Subtract `scale` times one spring's part of K `now` from `other`, in `lanes` columns. A loop is far slower."""
    vector = ir.VectorType(ir.FloatType(), lanes.literal_value)

    def emit(context: Any, b: Any, signature: Any, args: Any) -> None:
        source, target = (context.make_array(signature.args[k])(context, b, args[k]) for k in (1, 2))
        ends, (*n, factor) = args[3:5], (in_every_lane(b, value, vector) for value in args[6:])
        columns, first = b.extract_value(source.shape, 2), args[5]

        def place(array: Any, end: Any, axis: int) -> Any:
            row = b.add(b.add(end, end), end.type(axis))
            return b.bitcast(b.gep(array.data, [b.add(b.mul(row, columns), first)]), vector.as_pointer())

        apart = [b.fsub(*(b.load(place(source, end, axis), align=4) for end in ends)) for axis in (0, 1)]
        stretch = b.fmul(factor, b.fadd(*map(b.fmul, n, apart)))
        for axis in (0, 1):
            for end, combine in zip(ends, (b.fsub, b.fadd), strict=True):
                where = place(target, end, axis)
                b.store(combine(b.load(where, align=4), b.fmul(n[axis], stretch)), where, align=4)

    return numba.void(lanes, now, other, *[numba.intp] * 3, *[numba.float32] * 3), emit


@numba.njit(cache=True, nogil=True, fastmath=True)
def _recur(ends: np.ndarray, n: np.ndarray, now: np.ndarray, other: np.ndarray, degree: int) -> None:
    """Turn `other` from the term before `now` into the next: T₁ = (1 − 2K) T₀, and Tₙ₊₁ = 2 (1 − 2K) Tₙ − Tₙ₋₁."""
    flat_now, flat_other = now.reshape(-1), other.reshape(-1)
    twice = np.float32(2 if degree else 1)
    for index in range(len(flat_now)):
        flat_other[index] = twice * flat_now[index] - flat_other[index]
    columns, scale = now.shape[2], twice + twice
    rest = columns - columns % WIDE
    for column in range(0, rest, WIDE):
        for k in range(len(ends)):
            _pull(WIDE, now, other, ends[k, 0], ends[k, 1], column, n[k, 0], n[k, 1], scale)  # type: ignore[call-arg]
    for column in range(rest, columns, NARROW):
        for k in range(len(ends)):
            _pull(NARROW, now, other, ends[k, 0], ends[k, 1], column, n[k, 0], n[k, 1], scale)  # type: ignore[call-arg]


@numba.njit(cache=True, nogil=True, fastmath=True)
def filtered(ends: np.ndarray, n: np.ndarray, vectors: np.ndarray, series: np.ndarray, wanted: int) -> np.ndarray:
    """Apply each polynomial to `vectors` on (particle, axis, column), and return the first `wanted` particles."""
    columns = vectors.shape[2]
    now = np.zeros((len(vectors), 2, columns + -columns % NARROW), np.float32)
    now[..., :columns] = vectors
    other, total = np.zeros_like(now), np.zeros((len(series), wanted * 2 * now.shape[2]), np.float32)
    for degree in range(series.shape[1]):
        flat_now = now.reshape(-1)
        for row in range(len(series)):
            coefficient = series[row, degree]
            if coefficient != 0:
                for index in range(total.shape[1]):
                    total[row, index] += coefficient * flat_now[index]
        _recur(ends, n, now, other, degree)
        now, other = other, now
    return total.reshape(len(series), wanted, 2, now.shape[2])[..., :columns]


@numba.njit(cache=True, nogil=True)
def _surroundings(
    ends: np.ndarray, starts: np.ndarray, springs: np.ndarray, tile: np.ndarray, steps: int, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the tile and the particles within `steps` springs of it, and their springs. `place` numbers them."""
    members, taken, begin = [np.int64(i) for i in tile], [np.int64(0)][:0], 0
    place[tile] = np.arange(len(tile))
    for _ in range(steps):
        end = len(members)
        for number in range(begin, end):
            i = members[number]
            for spring in springs[starts[i] : starts[i + 1]]:
                j = ends[spring, 0] + ends[spring, 1] - i
                if place[j] < 0:
                    place[j] = len(members)
                    members.append(j)
                if place[j] > number:
                    taken.append(spring)
        begin = end
    return np.array(members), np.array(taken)


def diagonal(ends: np.ndarray, n: np.ndarray, series: np.ndarray, tiles: list[np.ndarray], count: int) -> np.ndarray:
    """Return the exact diagonal 2 × 2 blocks of each polynomial, on (polynomial, particle, axis, axis).

    A walk that returns gets no further than half its length, so each compact tile needs only its surroundings.
    """
    order = np.argsort(ends, axis=None, kind="stable")
    starts, springs = np.searchsorted(ends.ravel()[order], np.arange(count + 1)), order // 2
    blocks, place = np.zeros((len(series), count, 2, 2), np.float32), np.full(count, -1, ends.dtype)
    for tile in tiles:
        members, inside = _surroundings(ends, starts, springs, tile, series.shape[1] // 2 + 1, place)
        size = len(tile)
        units = np.eye(2 * len(members), 2 * size, dtype=np.float32).reshape(-1, 2, 2 * size)
        answers = filtered(place[ends[inside]], n[inside], units, series, size)
        blocks[:, tile] = np.einsum("piaib->piab", answers.reshape(-1, size, 2, size, 2))
        place[members] = -1
    return blocks


@numba.njit(cache=True, nogil=True, fastmath=True)
def _diagonal_terms(
    ends: np.ndarray, n: np.ndarray, now: np.ndarray, probed: np.ndarray, columns: np.ndarray, terms: np.ndarray
) -> None:
    """Fill in the response of each probed particle to its two probes, at every degree."""
    other = np.zeros_like(now)
    for degree in range(len(terms)):
        for k, i in enumerate(probed):
            for axis in range(2):
                for probe in range(2):
                    terms[degree, i, axis, probe] = now[i, axis, columns[k] + probe]
        _recur(ends, n, now, other, degree)
        now, other = other, now


def coloured_diagonal(
    ends: np.ndarray, n: np.ndarray, series: np.ndarray, colours: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Estimate `diagonal` by probing all particles of a colour together. Random `signs` keep the result unbiased."""
    terms = np.zeros((series.shape[1], len(colours), 2, 2), np.float32)
    at_once = min(colours.max() // 2 * 2 + 2, COLOURS_AT_ONCE)  # two axes of an even number fill whole passes
    for first in range(0, colours.max() + 1, at_once):
        probed = np.flatnonzero((colours >= first) & (colours < first + at_once))
        probes = np.zeros((len(colours), 2, at_once, 2), np.float32)
        probes[probed, :, colours[probed] - first] = signs[probed, None] * np.eye(2)
        _diagonal_terms(ends, n, probes.reshape(len(colours), 2, -1), probed, 2 * (colours[probed] - first), terms)
    return np.tensordot(series, terms, 1) * signs[:, None].astype(np.float32)
