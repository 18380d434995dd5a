"""Polynomials of a contact network's stiffness matrix K, as Chebyshev series in 1 − 2K, for K between 0 and 1.

A bond is two particles and a vector n along it, whose squared length is its stiffness: it adds (n·(u_i − u_j))² to
u·Ku. `series` holds one row of coefficients for each polynomial.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from eprflow.models.native import in_every_lane

TILE = 16  # particles whose diagonal blocks are found together
COLOURS_AT_ONCE = 16
NARROW, WIDE = 4, 16  # columns that go through a bond together; their number is a multiple of the first


@intrinsic(prefer_literal=True)
def _pull(_: Any, lanes: Any, now: Any, other: Any, i: Any, j: Any, column: Any, nx: Any, ny: Any, scale: Any) -> Any:
    """`other` loses `scale` times one bond's part of K `now`, in `lanes` columns. Numba's own loop is far slower."""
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
    """Turn `other` from the term before `now` into that after it: T′ = 2 (1 − 2K) T − T″, at first half of that."""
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
    """Each polynomial times `vectors`, which are on (particle, axis, column), for the first `wanted` particles."""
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
    ends: np.ndarray, starts: np.ndarray, bonds: np.ndarray, tile: np.ndarray, steps: int, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The particles within `steps` bonds of `tile`, itself first, and their bonds. `place` gets their numbers."""
    members, found, begin = [np.int64(i) for i in tile], [np.int64(0)][:0], 0
    place[tile] = np.arange(len(tile))
    for _ in range(steps):
        end = len(members)
        for own in range(begin, end):
            i = members[own]
            for bond in bonds[starts[i] : starts[i + 1]]:
                j = ends[bond, 0] + ends[bond, 1] - i
                if place[j] < 0:
                    place[j] = len(members)
                    members.append(j)
                if place[j] > own:
                    found.append(bond)
        begin = end
    return np.array(members), np.array(found)


def diagonal(ends: np.ndarray, n: np.ndarray, series: np.ndarray, tiles: list[np.ndarray], count: int) -> np.ndarray:
    """Each polynomial's own 2 × 2 block for every particle, exactly, on (polynomial, particle, axis, axis).

    A walk that returns gets no further than half its length, so each compact tile needs only its surroundings.
    """
    order = np.argsort(ends, axis=None, kind="stable")
    starts, bonds = np.searchsorted(ends.ravel()[order], np.arange(count + 1)), order // 2
    blocks, place = np.zeros((len(series), count, 2, 2), np.float32), np.full(count, -1, ends.dtype)
    for tile in tiles:
        members, own = _surroundings(ends, starts, bonds, tile, series.shape[1] // 2 + 1, place)
        size = len(tile)
        units = np.eye(2 * len(members), 2 * size, dtype=np.float32).reshape(-1, 2, 2 * size)
        answers = filtered(place[ends[own]], n[own], units, series, size)
        blocks[:, tile] = np.einsum("piaib->piab", answers.reshape(-1, size, 2, size, 2))
        place[members] = -1
    return blocks


@numba.njit(cache=True, nogil=True, fastmath=True)
def _own_terms(
    ends: np.ndarray, n: np.ndarray, now: np.ndarray, own: np.ndarray, columns: np.ndarray, terms: np.ndarray
) -> None:
    """Fill in what each of the particles `own` gets back in its own two columns, at every degree."""
    other = np.zeros_like(now)
    for degree in range(len(terms)):
        for k, i in enumerate(own):
            for axis in range(2):
                for probe in range(2):
                    terms[degree, i, axis, probe] = now[i, axis, columns[k] + probe]
        _recur(ends, n, now, other, degree)
        now, other = other, now


def coloured_diagonal(
    ends: np.ndarray, n: np.ndarray, series: np.ndarray, colours: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """As `diagonal`, but all particles of a colour are probed together. Their random `signs` keep that unbiased."""
    terms = np.zeros((series.shape[1], len(colours), 2, 2), np.float32)
    for first in range(0, colours.max() + 1, COLOURS_AT_ONCE):
        own = np.flatnonzero((colours >= first) & (colours < first + COLOURS_AT_ONCE))
        probes = np.zeros((len(colours), 2, COLOURS_AT_ONCE, 2), np.float32)
        probes[own, :, colours[own] - first] = signs[own, None] * np.eye(2)
        _own_terms(ends, n, probes.reshape(len(colours), 2, -1), own, 2 * (colours[own] - first), terms)
    return np.tensordot(series, terms, 1) * signs[:, None].astype(np.float32)
