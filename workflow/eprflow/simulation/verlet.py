"""The compiled loop: sort, list pairs, and step until a particle has crossed half the skin.

Each thread owns a run of cells. It adds forces into its own copy of `push` and moves only its own particles,
so threads meet once a step.

There are two lists and two force tables. Those of all pairs serve the steps in which the force's tail acts, and those
of the near pairs serve the steps between. `compiled.py` says where the tail starts.
"""

import numba
import numpy as np

from eprflow.simulation.cells import Units, list_pairs, prune, sort_by_cell, split_work
from eprflow.simulation.compiler import f32, i64, kernel, threaded, u32
from eprflow.simulation.kernels import BATCH, SCRATCH_ROWS, Constants, add_pair_forces, largest_distance, move, turn

ALL, NEAR = 0, 1


@kernel
def _list_part(
    position: np.ndarray, start: np.ndarray, bounds: np.ndarray, c: Constants, units: Units, lists: tuple, part: int
) -> None:
    pairs, counts = lists[0][part], lists[1][part]
    counts[ALL] = list_pairs(
        position, start, (c.columns, c.rows, c.layers), (bounds[part], bounds[part + 1]), units, c.reach, pairs[ALL]
    )
    if c.tail_every > 1 and counts[ALL] >= 0:
        counts[NEAR] = prune(position, pairs[ALL, : counts[ALL]], units, c.near_reach, pairs[NEAR])


@kernel
def _step_part(
    particles: tuple, lists: tuple, clock: tuple, tables: np.ndarray, c: Constants, units: Units, part: int
) -> float:
    """Step one thread's particles, and return their farthest move since the listing, or ∞ after a jump."""
    old, new, listed, g, ids = particles
    owned, pairs, counts, push, scratch = lists
    which = ALL if clock[1] % c.tail_every == c.tail_every // 2 else NEAR  # a kick errs least mid-way
    add_pair_forces(old, pairs[part, which, : counts[part, which]], tables[which], c, units, push[part], scratch[part])
    farthest, normals = 0.0, scratch[part].view(f32)
    for begin in range(owned[part], owned[part + 1], BATCH):
        s = slice(begin, min(begin + BATCH, owned[part + 1]))
        move(particles, push[part], s, clock, c, units, normals)
        turn(g, s, ids, clock, c, normals)
        jumped = largest_distance(new, old, s, units) > c.jump_limit
        farthest = max(farthest, np.inf if jumped else largest_distance(new, listed, s, units))
    return farthest


@threaded
def _list_parts(
    position: np.ndarray, start: np.ndarray, bounds: np.ndarray, c: Constants, units: Units, lists: tuple
) -> None:
    for part in numba.prange(len(bounds) - 1):
        _list_part(position, start, bounds, c, units, lists, i64(part))


@threaded
def _step_parts(
    particles: tuple, lists: tuple, clock: tuple, tables: np.ndarray, c: Constants, units: Units, moved: np.ndarray
) -> None:
    for part in numba.prange(len(moved)):
        moved[part] = _step_part(particles, lists, clock, tables, c, units, i64(part))


@kernel
def _reorder(order: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        before, after = source[row], target[row]
        for i, j in enumerate(order):
            after[i] = before[j]


@kernel
def advance(
    position: np.ndarray,
    g: np.ndarray,
    key: np.ndarray,
    first: int,
    last: int,
    tables: np.ndarray,
    c: Constants,
    units: Units,
    pairs: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Take steps `first` to `last` in place, with one thread for each row of `pairs`.

    Return the step that was reached, which is short of `last` only if a particle jumped too far. Also return `pairs`,
    which may have grown.
    """
    (words, n), parts = position.shape, len(pairs)
    old, new, listed = position.copy(), np.empty_like(position), np.empty_like(position)
    ids, sorted_g, spare_g = np.arange(n).astype(u32), g.copy(), np.empty_like(g)
    push, scratch = np.zeros((parts, words, n), i64), np.empty((parts, SCRATCH_ROWS, BATCH), i64)
    counts, moved = np.zeros((parts, 2), i64), np.zeros(parts)
    step = first
    while step < last and moved.max() < np.inf:
        order, start = sort_by_cell(old, (c.columns, c.rows, c.layers))
        _reorder(order, old, listed)
        _reorder(order, sorted_g, spare_g)
        ids, sorted_g, spare_g = ids[order], spare_g, sorted_g
        old = listed.copy()
        bounds = split_work(start, parts)
        while True:
            if parts == 1:
                _list_part(old, start, bounds, c, units, (pairs, counts), i64(0))
            else:
                _list_parts(old, start, bounds, c, units, (pairs, counts))
            if counts.min() >= 0:
                break
            pairs = np.empty((parts, 2, 2 * pairs.shape[2] + 1), i64)
        if parts > 1:
            push[:] = 0  # a thread leaves sums behind for the particles of other threads
        lists = (start[bounds], pairs, counts, push, scratch)
        moved[:] = 0
        while step < last and moved.max() <= c.skin / 2:
            if parts == 1:
                moved[0] = _step_part((old, new, listed, sorted_g, ids), lists, (key, step), tables, c, units, i64(0))
            else:
                _step_parts((old, new, listed, sorted_g, ids), lists, (key, step), tables, c, units, moved)
            old, new = new, old
            step += moved.max() < np.inf
    order = np.empty_like(ids)
    for place, particle in enumerate(ids):
        order[particle] = place
    _reorder(order, old, position)
    _reorder(order, sorted_g, g)
    return step, pairs
