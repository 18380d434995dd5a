"""The compiled loop: sort, list pairs, and step until a particle has crossed half the skin.

Each thread owns a run of cells. It adds forces into its own copy of `push` and moves only its own particles,
so threads meet once a step.

There are two lists and two force tables: those of all pairs, for the steps in which the force's tail acts, and those
of the near pairs for the steps between. See `tails.py`.
"""

import numba
import numpy as np

from eprflow.simulation.cells import list_pairs, prune, sort_by_cell, split_work
from eprflow.simulation.compiler import i64, kernel, threaded, u32
from eprflow.simulation.kernels import BLOCK, SCRATCH_ROWS, Constants, add_pair_forces, largest_distance, move

ALL, NEAR = 0, 1


@kernel
def _list_part(
    position: np.ndarray, start: np.ndarray, bounds: np.ndarray, c: Constants, lists: tuple, part: int
) -> None:
    pairs, counts = lists[0][part], lists[1][part]
    cells, unit = (bounds[part], bounds[part + 1]), (c.unit_x, c.unit_y)
    counts[ALL] = list_pairs(position, start, (c.columns, c.rows), cells, unit, c.reach, pairs[ALL])
    if c.tail_every > 1 and counts[ALL] >= 0:
        counts[NEAR] = prune(position, pairs[ALL, : counts[ALL]], unit, c.near_reach, pairs[NEAR])


@kernel
def _step_part(particles: tuple, lists: tuple, clock: tuple, tables: np.ndarray, c: Constants, part: int) -> float:
    """Step one thread's particles. Returns their farthest move since the listing, or ∞ after a jump."""
    old, new, listed, g, ids = particles
    owned, pairs, counts, push, scratch = lists
    which = ALL if clock[1] % c.tail_every == c.tail_every // 2 else NEAR  # mid-way, a kick errs least
    add_pair_forces(old, pairs[part, which, : counts[part, which]], tables[which], c, push[part], scratch[part])
    farthest = 0.0
    for begin in range(owned[part], owned[part + 1], BLOCK):
        s = slice(begin, min(begin + BLOCK, owned[part + 1]))
        move(old[s], new[s], push[part, s], g[0, s], g[1, s], ids[s], clock[0], clock[1], c, scratch[part])
        jumped = largest_distance(new[s], old[s], c) > c.jump_limit
        farthest = max(farthest, np.inf if jumped else largest_distance(new[s], listed[s], c))
    return farthest


@threaded
def _list_parts(position: np.ndarray, start: np.ndarray, bounds: np.ndarray, c: Constants, lists: tuple) -> None:
    for part in numba.prange(len(bounds) - 1):
        _list_part(position, start, bounds, c, lists, i64(part))


@threaded
def _step_parts(
    particles: tuple, lists: tuple, clock: tuple, tables: np.ndarray, c: Constants, moved: np.ndarray
) -> None:
    for part in numba.prange(len(moved)):
        moved[part] = _step_part(particles, lists, clock, tables, c, i64(part))


@kernel
def _reorder(order: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    for i, j in enumerate(order):
        target[i] = source[j]


@kernel
def advance(
    position: np.ndarray,
    g: np.ndarray,
    key: np.ndarray,
    first: int,
    last: int,
    tables: np.ndarray,
    c: Constants,
    pairs: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Take steps `first` to `last` in place, with one thread for each row of `pairs`.

    Returns the step reached, short of `last` only if a particle jumped too far, and `pairs`, grown if need be.
    """
    n, parts = len(position), len(pairs)
    old, new, listed = position.copy(), np.empty(n, i64), np.empty(n, i64)
    ids, spare_ids, own_g, spare_g = np.arange(n).astype(u32), np.empty(n, u32), g.copy(), np.empty_like(g)
    push, scratch = np.zeros((parts, n), i64), np.empty((parts, SCRATCH_ROWS, BLOCK), i64)
    counts, moved = np.zeros((parts, 2), i64), np.zeros(parts)
    step = first
    while step < last and moved.max() < np.inf:
        order, start = sort_by_cell(old, c.columns, c.rows)
        _reorder(order, old, listed)
        _reorder(order, ids, spare_ids)
        _reorder(order, own_g[0], spare_g[0])
        _reorder(order, own_g[1], spare_g[1])
        ids, spare_ids, own_g, spare_g = spare_ids, ids, spare_g, own_g
        for i in range(n):
            old[i] = listed[i]
        bounds = split_work(start, parts)
        while True:
            if parts == 1:
                _list_part(old, start, bounds, c, (pairs, counts), i64(0))
            else:
                _list_parts(old, start, bounds, c, (pairs, counts))
            if counts.min() >= 0:
                break
            pairs = np.empty((parts, 2, 2 * pairs.shape[2] + 1), i64)
        if parts > 1:
            push[:] = 0  # a part leaves sums behind for the particles of others
        lists = (start[bounds], pairs, counts, push, scratch)
        moved[:] = 0
        while step < last and moved.max() <= c.skin / 2:
            if parts == 1:
                moved[0] = _step_part((old, new, listed, own_g, ids), lists, (key, step), tables, c, i64(0))
            else:
                _step_parts((old, new, listed, own_g, ids), lists, (key, step), tables, c, moved)
            old, new = new, old
            step += moved.max() < np.inf
    for i, j in enumerate(ids):
        position[j], g[0, j], g[1, j] = old[i], own_g[0, i], own_g[1, i]
    return step, pairs
