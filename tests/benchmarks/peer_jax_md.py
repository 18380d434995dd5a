"""The same dynamics on JAX-MD's neighbour lists, in single precision, wholly inside one compiled loop."""

import itertools
import math
import sys

import jax
import jax.numpy as jnp
from jax_md import partition, space
from measuring import BETA, CUTOFF, DT, GAMMA, V0, configuration, report, throughput

x, g, box = configuration(sys.argv[1], n := int(sys.argv[2]))
box = jnp.float32(box)
displacement, shift = space.periodic(box)


def pair_force(apart, real):
    r = jnp.sqrt((apart**2).sum(-1) + 1e-12)
    return apart * jnp.where(real & (r < CUTOFF), jax.nn.softplus(BETA * (2 - r)) / BETA / r, 0)[..., None]


def forces(x, neighbours):
    if neighbours.format is partition.Dense:
        return pair_force(-space.map_neighbor(displacement)(x, x[neighbours.idx]), neighbours.idx < n).sum(1)
    i, j = neighbours.idx
    pair = pair_force(jax.vmap(displacement)(x[i], x[j]), i < n)
    return jax.ops.segment_sum(pair, i, n) - jax.ops.segment_sum(pair, j, n)


def step(number, carry):
    x, g, neighbours = carry
    neighbours = neighbours.update(x)
    noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), number), g.shape)
    turned = g * math.exp(-GAMMA * DT) + math.sqrt(-math.expm1(-2 * GAMMA * DT)) * noise
    return shift(x, DT * (forces(x, neighbours) + V0 * g)), turned, neighbours


def prepared(form, skin):
    lists = partition.neighbor_list(displacement, box[None], CUTOFF, skin, capacity_multiplier=1.2, format=form)
    start, steps = (jnp.float32(x), jnp.float32(g), lists.allocate(jnp.float32(x))), max(10**6 // n, 100)
    run = jax.jit(lambda carry: jax.lax.fori_loop(0, steps, step, carry))
    end = run(start)
    assert not end[2].did_buffer_overflow and jnp.abs(forces(end[0], end[2])).max() < 0.5
    return lambda repeats: throughput(lambda: jax.block_until_ready(run(start)), n * steps, repeats)


timers = {
    tried: prepared(*tried) for tried in itertools.product([partition.Dense, partition.OrderedSparse], [0.6, 1.2])
}
best = max(timers, key=lambda tried: timers[tried](1))
report(timers[best](5), tuned=f"{best[0].name} list, skin {best[1]}")
