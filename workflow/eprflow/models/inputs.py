"""The input features of the force-aware network. They are smooth, equivariant and of order one.

All samples of a batch are joined into one graph, so `particle` here runs through all of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eprflow.models.batch import Batch, Tables, Vectors
from eprflow.models.layers import Flights, flights, softening
from eprflow.models.product import summed
from eprflow.models.steerable import Edges, edges
from eprflow.physics.geometry import fractional, is_tilted, minimum_image, sides_of
from eprflow.physics.species import Particles
from eprflow.physics.state import State, turned
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System

SHELLS = (1.6, 1.8, 2.0, 2.2, 2.5)  # in radii: soft counts of the neighbours within each describe the packing
FADE = 0.8  # in radii: neighbours fade out over this distance, which keeps the network continuous in x
STEEPNESS = 7.5  # per radius: how sharply a contact sets in
CLIPS = {1: 1, 4: 2, 20: 8}  # the drift spans decades, so it enters under several limits, each over its typical size
WALL_RANGES = (0.3, 1.0, 3.0, 9.0)  # in radii beyond contact: from the force's range to a swimmer's persistence length
HARMONICS = (1, 2, 3, 4)  # of the box, along each axis
BOND_CORE = 0.3  # in mean bond lengths: a shorter bond loses its direction, so that beads may pass through each other
BOND_FADE = 0.05  # in sides of the box: a bond fades out over this distance, before it jumps to another periodic image
STRETCH_LIMIT = 5  # in standard deviations of the bond length

Moments = Float[Array, "sample moment"]
Table = Int[Array, "neighbour particle"]


class Features(NamedTuple):
    scalars: list[Float[Array, " particle"]]
    vectors: list[Float[Array, "particle axis"]]


class Inputs(NamedTuple):
    scalars: Float[Array, "particle feature"]
    vectors: Float[Array, "particle axis feature"]
    condition: Float[Array, "particle 2"]  # v0 and the resolution, which every layer sees
    graph: Edges
    bond_graph: Edges | None
    flights: Flights | None  # where particles have velocities


class Neighbours(NamedTuple):
    """The particles within the cutoff, on (neighbour, particle). Slot 0 is the particle itself."""

    table: Table
    r: Array  # in the pair's mean radius, so that 2 is contact
    unit: list[Array]  # by axis, pointing away from the neighbour
    envelope: Array
    shells: Array  # on (shell, neighbour, particle)


def _flat(vectors: Vectors) -> Float[Array, "particle axis"]:
    return vectors.reshape(-1, vectors.shape[-1])


def _smooth_step(values: Array) -> Array:
    ramp = jnp.clip(values, 0, 1)
    return ramp**2 * (3 - 2 * ramp)


def _as_one_graph(tables: Tables) -> Table:
    """Number the particles through all samples, and put each particle itself in slot 0."""
    samples, n, _ = tables.shape
    others = (tables + n * jnp.arange(samples)[:, None, None]).reshape(samples * n, -1).T
    return jnp.concatenate([jnp.arange(samples * n)[None], others])


def _separations(x: Float[Array, "particle axis"], table: Table, periods: Array | None) -> list[Array]:
    """Return x_i − x_j axis by axis, because XLA is slow along a short last axis."""
    if is_tilted(periods):
        return list(jnp.unstack(minimum_image(x - x[table], periods), axis=-1))
    sides = [None] * x.shape[-1] if periods is None else periods
    return [minimum_image(x[:, axis] - x[:, axis][table], side) for axis, side in enumerate(sides)]


def _neighbours(system: System, batch: Batch, cutoff: float, radius: Array | float) -> Neighbours:
    table = _as_one_graph(batch.neighbours)
    mean_radius = radius if isinstance(radius, float) else (radius + radius[table]) / 2
    apart = [part / mean_radius for part in _separations(_flat(batch.x), table, batch.geometry(system).periods)]
    r = jnp.sqrt(jnp.where(table != table[0], sum(part**2 for part in apart) + 1e-6, cutoff**2))
    envelope = _smooth_step((cutoff - r) / FADE)
    shells = jnp.stack([envelope, *(envelope * jax.nn.sigmoid(8 * (shell - r)) for shell in SHELLS)])
    return Neighbours(table, r, [part / r for part in apart], envelope, shells)


def _bonds(system: System, batch: Batch, bond_length: Array) -> tuple[Features, Edges]:
    """Describe the bonded neighbours at any distance, given the mean and the standard deviation of a bond's length."""
    table, periods = _as_one_graph(batch.bonded), batch.geometry(system).periods
    apart = _separations(_flat(batch.x), table, periods)
    weight = jnp.where(table != table[0], 0.5, 0.0)
    for part, side in zip(apart, () if periods is None else sides_of(periods), strict=False):
        room = 0.5 - jnp.abs(part) / jnp.where(side > 0, side, jnp.inf)
        weight *= _smooth_step(room / BOND_FADE)
    mean, deviation = bond_length
    r = jnp.sqrt(sum(part**2 for part in apart) + (BOND_CORE * mean) ** 2)
    unit = [part / r for part in apart]
    stretch = (r - math.hypot(1, BOND_CORE) * mean) / deviation
    stretch *= softening(stretch**2, STRETCH_LIMIT)
    radial = [weight, weight * stretch, weight * r / mean]
    vectors = [jnp.stack([summed(factor * part) for part in unit], -1) for factor in radial]
    scalars = [summed(weight * stretch**power) for power in (0, 1, 2)]
    return Features(scalars, vectors), edges(unit, weight, weight * stretch / 2, table)


def _plain_drift(system: Swimmers, batch: Batch, near: Neighbours, v0: Array) -> tuple[Array, list[Array]]:
    """Return each neighbour's push and the drift of x, in units of its typical size.

    In a solid the drift nearly vanishes, and that force balance is what fixes g.
    """
    x, g, a, force = _flat(batch.x), _flat(batch.g), system.radius, system.pair_force
    if force is None:
        return jnp.zeros_like(near.r), [jnp.zeros_like(g)]
    stiffness = system.mobility * force.stiffness_at_contact
    speed = jnp.sqrt(v0**2 + 2 * system.eps * stiffness + 1e-12)
    push = system.mobility * near.envelope * force.magnitude(jnp.clip(near.r * a, 0.5 * a, force.cutoff)) / speed.T
    external = system.mobility * system.external_force(x)
    return push, [jnp.stack([summed(push * part) for part in near.unit], -1) + (external + v0 * g) / speed]


def _drifts(system: System, batch: Batch, near: Neighbours, v0: Array) -> tuple[Array, list[Array]]:
    """Return each neighbour's push or overlap, and whatever the system knows of its drift."""
    if isinstance(system, Swimmers) and system.plain:
        return _plain_drift(system, batch, near, v0)
    table = batch.neighbours if math.isfinite(system.reach) else None  # forces without a cutoff need all pairs
    drifts = batch.for_each(system, type(system).input_features, table)
    return near.envelope * jax.nn.softplus(STEEPNESS * (2 - near.r)), [_flat(drift) for drift in drifts]


def _species_and_size(system: System, batch: Batch) -> Features:
    if batch.particles is None:
        return Features([], [])
    species, radius = (part.ravel() for part in batch.particles)
    flags = [jnp.where(species == number, 1.0, 0.0) for number in range(len(system.species))]
    return Features([*flags, 3 * jnp.log(radius / system.radius)] if system.radius_range else flags, [])


def _walls(system: System, batch: Batch, radius: Array | float) -> Features:
    """Describe how near the walls are, and in which direction, at several ranges."""
    if not system.geometry.has_walls:
        return Features([], [])
    walls = batch.geometry(system).to_walls(_flat(batch.x))
    gap = (walls.distance - jnp.reshape(radius, (-1, 1))) / system.radius
    nearness = [2 * jax.nn.sigmoid(-gap / length) for length in WALL_RANGES]
    return Features(
        [near.sum(-1) for near in nearness], [(near[..., None] * walls.normal).sum(-2) for near in nearness]
    )


def unsheared(x: Vectors, periods: Array | None) -> Vectors:
    """Shear a tilted box upright, so that each coordinate has the box's side as its period."""
    if not is_tilted(periods):
        return x
    sides = sides_of(periods)
    return fractional(x, periods) * jnp.where(sides > 0, sides, 1)


def _from_the_middle(system: System, batch: Batch) -> Vectors:
    """Return positions of order one, measured from the middle of the trap or of the box."""
    if batch.box is None:
        return batch.x / (system.radius * batch.x.shape[1] ** (1 / system.dimension))
    return 3 * (unsheared(batch.x, batch.geometry(system).periods) - batch.box / 2) / batch.box.max()


def _place(system: System, batch: Batch) -> Features:
    """Describe where each particle is. An observed system may have any potential, arena or drive."""
    if not system.observed:
        return Features([], [])
    periodic = sides_of(system.periods) > 0
    upright = unsheared(batch.x, batch.geometry(system).periods)
    phase = _flat(upright * np.where(periodic, 2 * np.pi, np.pi) / batch.box)
    waves = [wave(n * along) / 2 for n in HARMONICS for wave in (jnp.cos, jnp.sin) for along in phase.T]
    offset = jnp.where(periodic, 0, _flat(_from_the_middle(system, batch)))
    axes = [jnp.broadcast_to(axis / 2, phase.shape) for axis in jnp.eye(system.dimension)]
    return Features([*waves, (offset**2).sum(-1)], [offset, *axes])


def moments(system: System, batch: Batch) -> Moments:
    """Return the means of x, g, g ⊗ x and x ⊗ x, which say how the whole cluster moves, turns and deforms."""

    def mean(values: Array) -> Array:
        if not system.observed:
            return values.mean(1)
        return jnp.einsum("sp,sp...->s...", batch.weight / jnp.maximum(batch.weight.sum(1, keepdims=True), 1), values)

    y = _from_the_middle(system, batch)
    g = batch.g if "g" in batch.state.names else 0 * y
    centred = y - mean(y)[:, None]
    products = [mean(a[..., :, None] * centred[..., None, :]).reshape(len(y), -1) for a in (4 * g, centred)]
    return jnp.concatenate([mean(y), mean(g), *products], -1)


def _moment_vectors(system: System, batch: Batch, means: Moments) -> list[Array]:
    d = system.dimension
    centre, polarisation = slice(d), slice(d, 2 * d)
    y = _from_the_middle(system, batch) - means[:, None, centre]
    strain, shape = (means[:, first : first + d * d].reshape(-1, d, d) for first in (2 * d, 2 * d + d * d))
    vectors = [y, *(4 * means[:, None, part] + 0 * y for part in (centre, polarisation))]
    vectors += [y @ strain, y @ strain.mT, y @ shape]
    vectors += [jnp.trace(matrix, axis1=1, axis2=2)[:, None, None] * y for matrix in (strain, shape)]
    return [_flat(vector) for vector in vectors]


def _with_handedness(vectors: Float[Array, "particle axis feature"]) -> Float[Array, "particle axis feature"]:
    """Add ẑ × u for each vector u, which lets products tell left from right. In 3D, ẑ × (ẑ × u) singles out z too."""
    copies = [vectors]
    for _ in range(vectors.shape[1] - 1):
        copies.append(turned(copies[-1].swapaxes(1, 2)).swapaxes(1, 2))
    return jnp.concatenate(copies, -1)


def log_resolution(system: System, batch: Batch) -> Float[Array, " sample"]:
    """Return log(σ_x / 0.05 radii), or zero for a model that never sees blurred positions."""
    return jnp.log(jnp.where(batch.resolution > 0, batch.resolution / (0.05 * system.radius), 1))


def describe(system: System, batch: Batch, cutoff: float, means: Moments | None, bond_length: Array | None) -> Inputs:
    """Return the features of all particles. Their order is that of the rows of a saved model's first weights."""
    n, radius = batch.x.shape[1], float(system.radius)
    if system.radius_range and batch.particles is not None:
        radius = batch.particles.radius.ravel()
    near, v0 = _neighbours(system, batch, cutoff, radius), jnp.repeat(batch.v0, n)[:, None]
    push, drifts = _drifts(system, batch, near, v0)
    bonds, bond_graph = (Features([], []), None) if bond_length is None else _bonds(system, batch, bond_length)
    optional = [_species_and_size(system, batch), _walls(system, batch, radius), _place(system, batch), bonds]

    # v0 is compared with the thermal speed √(Dγ). Without thermal noise there is nothing to compare it with.
    activity = v0 / jnp.sqrt(v0**2 + 9 * system.eps * system.gamma + 1e-12)
    activity = 5 * (activity - 0.7) if system.eps else jnp.zeros_like(v0)
    condition = jnp.concatenate([activity, jnp.repeat(log_resolution(system, batch), n)[:, None]], -1)
    scalars = [summed(near.shells).T / 3, condition, jnp.log1p(jnp.abs(summed(push)))[:, None], 1 + 0 * v0]
    scalars += [scalar[:, None] for features in optional for scalar in features.scalars]

    vectors = [_flat(batch.state[variable.name]) / variable.probe_length for variable in system.variables[1:]]
    for drift in drifts:
        vectors += [drift * softening((drift**2).sum(-1, keepdims=True), limit) / size for limit, size in CLIPS.items()]
    vectors += [] if means is None else _moment_vectors(system, batch, means)
    vectors += [vector for features in optional for vector in features.vectors]
    crowding = jnp.stack([summed(near.shells * part).T for part in near.unit], 1)
    stacked = jnp.concatenate([jnp.stack(vectors, -1), crowding], -1)

    contact = near.envelope * jax.nn.sigmoid(STEEPNESS * (2 - near.r)) / 2
    graph = edges(near.unit, contact, 0.4 * near.envelope, near.table)
    stacked = _with_handedness(stacked) if system.chiral else stacked
    passing = None
    if system.velocity is not None:
        velocity = _flat(batch.state[system.velocity.name]) / system.velocity.probe_length
        passing = flights(velocity, near.table, near.r, jnp.stack(near.unit, -1), near.envelope)
    return Inputs(jnp.concatenate(scalars, -1), stacked, condition, graph, bond_graph, passing)


def sizes(system: System, cutoff: float, bond_length: Array | None) -> tuple[int, int]:
    """Return the numbers of scalar and of vector features, by tracing a single particle."""
    state = State(**{variable.name: np.ones((1, 1, system.dimension), np.float32) for variable in system.variables})
    particles = None if system.alike else Particles(np.zeros((1, 1), np.int32), np.ones((1, 1), np.float32))
    box = None if system.box is None else np.asarray(system.box, np.float32)
    one, table = np.ones(1, np.float32), np.zeros((1, 1, 1), np.int32)
    no_bonds = None if system.bonds is None else b""
    lone = Batch(state, one, one, one[None], box, table, particles=particles, bonded=table, bonds=no_bonds)

    def traced(batch: Batch) -> Inputs:
        return describe(system, batch, cutoff, moments(system, batch) if system.pooled else None, bond_length)

    shapes = jax.eval_shape(traced, lone)
    return shapes.scalars.shape[-1], shapes.vectors.shape[-1]
