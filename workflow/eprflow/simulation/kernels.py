"""The compiled time step, and the loop around it: sort, list pairs, and step until a particle crosses half the skin.

Each stage is a short loop over a batch of pairs or particles, so that it vectorises. In the plane, these kernels take
about nine times as many steps a second as LAMMPS (docs/performance.md). `cells.py` describes the positions' format.

Each thread has a run of cells. It adds forces into its copy of `push` and moves only the particles in its cells, so
threads meet once a step, or once in each stage of a long step.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from eprflow.simulation.cells import (
    Units,
    list_pairs,
    pack,
    prune,
    sort_by_cell,
    split_work,
    squared_length,
    unpack,
    unpack_at,
)
from eprflow.simulation.compiler import f32, i32, i64, inlined, kernel, threaded, u32
from eprflow.simulation.normals import cos_sin, fill_normals

# The pairs or particles in a batch. The scratch arrays then stay in the first-level cache, and since their length is
# no power of two, they do not share cache sets.
BATCH = 448
SCRATCH_ROWS = 8
# There are two pair lists and two force tables: for the steps in which the force's tail acts, and for those between.
ALL, NEAR = 0, 1
CARRIED, WEIGHT, SHARE = 0, 1, 2  # the coefficients of a stage, as `chebyshev.coefficients` orders them
G_STREAM, X_STREAM = 0, 1
STREAMS_PER_WORD = 2**16  # each word of a position draws its noise from streams that lie this far apart


class Constants(NamedTuple):
    """The coefficients of one step, with Δt folded in. Those of type `Any` are single-precision numbers."""

    columns: int  # the numbers of cells along x, y and z
    rows: int
    layers: int
    reach: float  # the force's cutoff plus the skin
    skin: float
    near_reach: float  # the same for the pairs whose force acts in every step
    tail_every: int  # the other pairs' force acts once in this many steps
    table_scale: Any  # the force table's entries per length
    swim: Any
    trap: Any
    barrier: Any
    noise_this: Any  # the weights of ξ_n and ξ_{n+1}
    noise_next: Any
    decay: Any  # the relative change of an AOUP's g
    spread: Any  # the standard deviation of the noise in g, which for an ABP is in whole turns
    unit_orientation: bool
    jump_limit: float  # a longer move in one step means that the step is unstable
    stride: int = 1  # the number of ordinary steps that one step stands for


@inlined
def _push_apart(push: np.ndarray, pair: Any, amount: Any) -> None:
    push[u32(pair)] += amount
    push[u32(pair >> 32)] -= amount


@kernel
def add_pair_forces(
    position: np.ndarray,
    pairs: np.ndarray,
    table: np.ndarray,
    c: Constants,
    units: Units,
    push: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add each pair's displacement μ f Δt to `push`. Each entry of `table` packs a value and a slope."""
    packed, entry, slot, r = scratch[0], scratch[1], scratch[2].view(u32), scratch[3].view(f32)
    halves, values, last, apart = packed.view(i32), entry.view(f32), f32(len(table) - 1), scratch[4:].view(f32)
    for begin in range(0, len(pairs), BATCH):
        batch = pairs[begin : begin + BATCH]
        for word in range(len(units) // 2):
            unit_x, unit_y = units[2 * word], units[2 * word + 1]
            words, x, y = position[word], apart[2 * word], apart[2 * word + 1]
            for e in range(len(batch)):
                packed[e] = words[u32(batch[e])] - words[u32(batch[e] >> 32)]
            for e in range(len(batch)):
                dx, dy = unpack_at(halves, e)
                x[e], y[e], r[e] = dx, dy, (dx * unit_x) ** 2 + (dy * unit_y) ** 2 + (r[e] if word else f32(0))
        for e in range(len(batch)):
            length = max(min(np.sqrt(r[e]) * c.table_scale, last), f32(1e-3))
            r[e], slot[e] = length, i32(length)
        for e in range(len(batch)):
            entry[e] = table[slot[e]]
        for e in range(len(batch)):
            value, slope = values[2 * e], values[2 * e + 1]
            r[e] = (value + slope * (r[e] - f32(i32(slot[e])))) / r[e]  # from here on, the force over the distance
        for word in range(len(units) // 2):
            sums, x, y = push[word], apart[2 * word], apart[2 * word + 1]
            for e in range(len(batch)):
                packed[e] = pack(r[e] * x[e], r[e] * y[e])
            # Consecutive pairs share a particle. Taking four distant pairs in turn keeps their sums from queueing.
            quarter = len(batch) // 4
            for e in range(quarter):
                for lane in range(4):
                    _push_apart(sums, batch[u32(e + lane * quarter)], packed[u32(e + lane * quarter)])
            for e in range(4 * quarter, len(batch)):
                _push_apart(sums, batch[e], packed[e])


@kernel
def _turn_on_circle(gx: np.ndarray, gy: np.ndarray, normal: np.ndarray, spread: Any) -> None:
    for i in range(len(gx)):
        turns = spread * normal[i]
        cos, sin = cos_sin(turns - np.rint(turns))
        x, y = gx[i] * cos - gy[i] * sin, gx[i] * sin + gy[i] * cos
        norm = f32(1.5) - f32(0.5) * (x * x + y * y)  # one Newton step keeps |g| = 1
        gx[i], gy[i] = x * norm, y * norm


@kernel
def _turn_on_sphere(gx: np.ndarray, gy: np.ndarray, gz: np.ndarray, normals: np.ndarray, spread: Any) -> None:
    """Move each g along the great circle that the tangential part of its normal numbers points along."""
    nx, ny, nz = normals[0], normals[1], normals[2]
    for i in range(len(gx)):
        radial = nx[i] * gx[i] + ny[i] * gy[i] + nz[i] * gz[i]
        x, y, z = nx[i] - radial * gx[i], ny[i] - radial * gy[i], nz[i] - radial * gz[i]
        length = np.sqrt(x * x + y * y + z * z) + f32(1e-20)
        cos, sin = cos_sin(spread * length - np.rint(spread * length))
        sideways = sin / length
        x, y, z = gx[i] * cos + x * sideways, gy[i] * cos + y * sideways, gz[i] * cos + z * sideways
        norm = f32(1.5) - f32(0.5) * (x * x + y * y + z * z)
        gx[i], gy[i], gz[i] = x * norm, y * norm, z * norm


@kernel
def turn(g: np.ndarray, s: slice, ids: np.ndarray, clock: tuple, c: Constants, normals: np.ndarray) -> None:
    """Advance the orientations of the particles `s`. `clock` is the noise's key and the step's number."""
    for word in range((len(g) + 1) // 2):
        stream = G_STREAM + STREAMS_PER_WORD * word
        fill_normals(clock[0], stream, clock[1], ids[s], normals[2 * word], normals[2 * word + 1])
    if not c.unit_orientation:
        for axis in range(len(g)):
            component, normal = g[axis, s], normals[axis]
            for i in range(len(component)):
                component[i] += c.decay * component[i] + c.spread * normal[i]
    elif len(g) == 2:
        _turn_on_circle(g[0, s], g[1, s], normals[0], c.spread)
    else:
        _turn_on_sphere(g[0, s], g[1, s], g[2, s], normals, c.spread)


@kernel
def move(
    particles: tuple, push: np.ndarray, s: slice, clock: tuple, c: Constants, units: Units, normals: np.ndarray
) -> None:
    """Write the new positions of the particles `s`, and clear their `push`."""
    old_words, new_words, _, g, ids = particles
    one, two = normals[0], normals[1]
    for word in range(len(units) // 2):
        unit_x, unit_y = units[2 * word], units[2 * word + 1]
        old, new, pushed = old_words[word, s], new_words[word, s], push[word, s]
        gx, gy = g[2 * word, s], g[min(2 * word + 1, len(g) - 1), s]
        per_x = f32(1) / unit_x
        per_y = f32(1) / unit_y if unit_y else f32(0)  # nothing moves along the spare axis
        for i in range(len(old)):
            x, y = unpack(old[i])
            drift = pack(c.swim * per_x * gx[i] - c.trap * x, c.swim * per_y * gy[i] - c.trap * y)
            new[i] = old[i] + pushed[i] + drift
        pushed[:] = 0
        if c.barrier != 0 and word == 0:
            for i in range(len(old)):
                new[i] += pack(c.barrier * per_x * cos_sin(unpack(old[i])[0] * f32(2.0**-32))[1], f32(0))
        for ahead, weight in enumerate((c.noise_this, c.noise_next)):
            if weight != 0:
                fill_normals(clock[0], X_STREAM + STREAMS_PER_WORD * word, clock[1] + ahead, ids[s], one, two)
                for i in range(len(old)):
                    new[i] += pack(weight * per_x * one[i], weight * per_y * two[i])


@kernel
def move_in_stage(particles: tuple, push: np.ndarray, s: slice, stage: np.ndarray, c: Constants, units: Units) -> None:
    """Move the particles `s` by one stage of a long step, and clear their `push`.

    The new positions overwrite those from before the previous stage, whose move this stage partly repeats.
    """
    old_words, new_words, _, g, _ = particles
    carried, weight = stage[CARRIED], stage[WEIGHT]
    for word in range(len(units) // 2):
        unit_x, unit_y = units[2 * word], units[2 * word + 1]
        old, new, pushed = old_words[word, s], new_words[word, s], push[word, s]
        gx, gy = g[2 * word, s], g[min(2 * word + 1, len(g) - 1), s]
        swim_x = c.swim / unit_x
        swim_y = c.swim / unit_y if unit_y else f32(0)  # nothing moves along the spare axis
        if c.barrier != 0 and word == 0:
            for i in range(len(old)):
                pushed[i] += pack(c.barrier / unit_x * cos_sin(unpack(old[i])[0] * f32(2.0**-32))[1], f32(0))
        for i in range(len(old)):
            x, y = unpack(old[i])
            push_x, push_y = unpack(pushed[i])
            moved_x, moved_y = unpack(old[i] - new[i])
            drift_x, drift_y = push_x + swim_x * gx[i] - c.trap * x, push_y + swim_y * gy[i] - c.trap * y
            new[i] = old[i] + pack(carried * moved_x + weight * drift_x, carried * moved_y + weight * drift_y)
        pushed[:] = 0


@kernel
def largest_distance(a: np.ndarray, b: np.ndarray, s: slice, units: Units) -> float:
    """Return the largest distance between the two positions of any of the particles `s`."""
    largest, a_xy, a_z, b_xy, b_z = i32(0), a[0, s], a[-1, s], b[0, s], b[-1, s]
    for i in range(len(a_xy)):
        # Positive floats order as their bits do, and an integer maximum vectorises.
        largest = max(largest, f32(squared_length(a_xy[i] - b_xy[i], a_z[i] - b_z[i], units)).view(i32))
    return np.sqrt(i32(largest).view(f32))


@kernel
def _list_part(
    position: np.ndarray, start: np.ndarray, bounds: np.ndarray, c: Constants, units: Units, lists: tuple, part: int
) -> None:
    pairs, counts = lists[0][part], lists[1][part]
    grid, cells = (c.columns, c.rows, c.layers), (bounds[part], bounds[part + 1])
    counts[ALL] = list_pairs(position, start, grid, cells, units, c.reach, pairs[ALL])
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


@kernel
def _stage_part(
    particles: tuple, lists: tuple, clock: tuple, scheme: tuple, c: Constants, units: Units, part: int
) -> float:
    """Take one thread's particles through one stage of a long step, and return as `_step_part` does.

    A jump is a speed at which a particle would pass the limit within one step. Contacts that rattle show in the first
    stage, and a mode that grows from stage to stage shows in the last. Only the last measures the farthest move.
    """
    old, new, listed, g, ids = particles
    owned, pairs, counts, push, scratch = lists
    table, stages, stage = scheme
    if stage == 0:  # the pairs that are near at the start of a step act in all its stages
        candidates = pairs[part, ALL, : counts[part, ALL]]
        counts[part, NEAR] = prune(old, candidates, units, c.near_reach, pairs[part, NEAR])
    add_pair_forces(old, pairs[part, NEAR, : counts[part, NEAR]], table, c, units, push[part], scratch[part])
    farthest, normals, is_last = 0.0, scratch[part].view(f32), stage == len(stages) - 1
    for begin in range(owned[part], owned[part + 1], BATCH):
        s = slice(begin, min(begin + BATCH, owned[part + 1]))
        move_in_stage(particles, push[part], s, stages[stage], c, units)
        if (stage == 0 or is_last) and largest_distance(new, old, s, units) > stages[stage, SHARE] * c.jump_limit:
            farthest = np.inf
        if is_last:
            turn(g, s, ids, clock, c, normals)
            farthest = max(farthest, largest_distance(new, listed, s, units))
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


@threaded
def _stage_parts(
    particles: tuple, lists: tuple, clock: tuple, scheme: tuple, c: Constants, units: Units, moved: np.ndarray
) -> None:
    for part in numba.prange(len(moved)):
        moved[part] = _stage_part(particles, lists, clock, scheme, c, units, i64(part))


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
    stages: np.ndarray | None,
) -> tuple[int, np.ndarray]:
    """Take steps `first` to `last` in place, with one thread for each row of `pairs`.

    With the coefficients `stages`, the steps are long ones. Numba compiles the two kinds apart.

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
            if stages is None:
                particles = (old, new, listed, sorted_g, ids)
                if parts == 1:
                    moved[0] = _step_part(particles, lists, (key, step), tables, c, units, i64(0))
                else:
                    _step_parts(particles, lists, (key, step), tables, c, units, moved)
                old, new = new, old
            else:
                for stage in range(len(stages)):
                    particles, scheme = (old, new, listed, sorted_g, ids), (tables[ALL], stages, stage)
                    if parts == 1:
                        moved[0] = _stage_part(particles, lists, (key, step), scheme, c, units, i64(0))
                    else:
                        _stage_parts(particles, lists, (key, step), scheme, c, units, moved)
                    old, new = new, old
                    if moved.max() == np.inf:
                        break
            if moved.max() < np.inf:
                step += c.stride
    order = np.empty_like(ids)
    for place, particle in enumerate(ids):
        order[particle] = place
    _reorder(order, old, position)
    _reorder(order, sorted_g, g)
    return step, pairs
