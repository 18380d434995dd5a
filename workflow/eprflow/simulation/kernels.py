"""The compiled time step for discs. Each stage is a short loop over a block, so that it vectorises."""

from typing import Any, NamedTuple

import numpy as np

from eprflow.simulation.cells import pack, unpack, unpack_at
from eprflow.simulation.compiler import f32, i32, inlined, kernel, u32
from eprflow.simulation.normals import cos_sin, fill_normals

# Pairs or particles at a time. The scratch arrays stay in the first-level cache, and since their length is no
# power of two, they do not share cache sets.
BLOCK = 448
SCRATCH_ROWS = 6
G_STREAM, X_STREAM = 0, 1


class Constants(NamedTuple):
    """The coefficients of one step, with Δt folded in."""

    unit_x: Any  # the length of one fixed-point unit along each axis
    unit_y: Any
    columns: int
    rows: int
    reach: float
    skin: float
    near_reach: float  # that of the pairs whose force acts in every step
    tail_every: int  # steps, for the others
    table_scale: Any  # table entries per length
    swim: Any
    trap: Any
    barrier: Any
    noise_this: Any  # weights of ξ_n and ξ_{n+1}
    noise_next: Any
    decay: Any
    spread: Any
    unit_orientation: bool
    jump_limit: float


@inlined
def _shove(push: np.ndarray, pair: Any, amount: Any) -> None:
    push[u32(pair)] += amount
    push[u32(pair >> 32)] -= amount


@kernel
def add_pair_forces(
    position: np.ndarray, pairs: np.ndarray, table: np.ndarray, c: Constants, push: np.ndarray, scratch: np.ndarray
) -> None:
    """Add each pair's displacement μ f Δt to `push`. `table` packs a value and a slope into each entry."""
    packed, entry, slot = scratch[0], scratch[1], scratch[2].view(u32)
    r, x, y = scratch[3].view(f32), scratch[4].view(f32), scratch[5].view(f32)
    halves, values, last = packed.view(i32), entry.view(f32), f32(len(table) - 1)
    for begin in range(0, len(pairs), BLOCK):
        block = pairs[begin : begin + BLOCK]
        for e in range(len(block)):
            packed[e] = position[u32(block[e])] - position[u32(block[e] >> 32)]
        for e in range(len(block)):
            dx, dy = unpack_at(halves, e)
            length = np.sqrt((dx * c.unit_x) ** 2 + (dy * c.unit_y) ** 2) * c.table_scale
            length = max(min(length, last), f32(1e-3))
            r[e], slot[e], x[e], y[e] = length, i32(length), dx, dy
        for e in range(len(block)):
            entry[e] = table[slot[e]]
        for e in range(len(block)):
            value, slope = values[2 * e], values[2 * e + 1]
            r[e] = (value + slope * (r[e] - f32(i32(slot[e])))) / r[e]  # from here on, the force over r
        for e in range(len(block)):
            packed[e] = pack(r[e] * x[e], r[e] * y[e])
        # Consecutive pairs share a particle. Taking four distant ones in turn keeps their sums from queueing.
        quarter = len(block) // 4
        for e in range(quarter):
            for lane in range(4):
                _shove(push, block[u32(e + lane * quarter)], packed[u32(e + lane * quarter)])
        for e in range(4 * quarter, len(block)):
            _shove(push, block[e], packed[e])


@kernel
def turn(gx: np.ndarray, gy: np.ndarray, one: np.ndarray, two: np.ndarray, c: Constants) -> None:
    if c.unit_orientation:
        for i in range(len(gx)):
            turns = c.spread * one[i]
            cos, sin = cos_sin(turns - np.rint(turns))
            x, y = gx[i] * cos - gy[i] * sin, gx[i] * sin + gy[i] * cos
            norm = f32(1.5) - f32(0.5) * (x * x + y * y)  # one Newton step keeps |g| = 1
            gx[i], gy[i] = x * norm, y * norm
    else:
        for i in range(len(gx)):
            gx[i] += c.decay * gx[i] + c.spread * one[i]
            gy[i] += c.decay * gy[i] + c.spread * two[i]


@kernel
def largest_distance(a: np.ndarray, b: np.ndarray, c: Constants) -> float:
    largest = i32(0)
    for i in range(len(a)):
        dx, dy = unpack(a[i] - b[i])
        # Positive floats order as their bits do, and an integer maximum vectorises.
        largest = max(largest, f32((dx * c.unit_x) ** 2 + (dy * c.unit_y) ** 2).view(i32))
    return np.sqrt(i32(largest).view(f32))


@kernel
def move(
    old: np.ndarray,
    new: np.ndarray,
    push: np.ndarray,
    gx: np.ndarray,
    gy: np.ndarray,
    ids: np.ndarray,
    key: np.ndarray,
    step: int,
    c: Constants,
    scratch: np.ndarray,
) -> None:
    """Advance one block of particles, and clear their `push`."""
    one, two = scratch[0].view(f32), scratch[1].view(f32)
    per_x, per_y = f32(1) / c.unit_x, f32(1) / c.unit_y
    for i in range(len(old)):
        x, y = unpack(old[i])
        new[i] = old[i] + push[i] + pack(c.swim * per_x * gx[i] - c.trap * x, c.swim * per_y * gy[i] - c.trap * y)
    push[:] = 0
    if c.barrier != 0:
        for i in range(len(old)):
            new[i] += pack(c.barrier * per_x * cos_sin(unpack(old[i])[0] * f32(2.0**-32))[1], f32(0))
    for ahead in range(2):
        weight = c.noise_next if ahead else c.noise_this
        if weight != 0:
            fill_normals(key, X_STREAM, step + ahead, ids, one, two)
            for i in range(len(old)):
                new[i] += pack(weight * per_x * one[i], weight * per_y * two[i])
    fill_normals(key, G_STREAM, step, ids, one, two)
    turn(gx, gy, one, two, c)
