"""The default network, which passes scalars and vectors between neighbours."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models import gated, inputs, soft_modes
from eprflow.models.batch import Batch, Picked, has_bond_forces
from eprflow.models.divergence import Colours, Divergence, coloured
from eprflow.models.layers import Channels, Encounters, WaveGates, normal_matrix, softening
from eprflow.models.networks.base import Network
from eprflow.models.product import product
from eprflow.models.soft_modes import BANDS, Slopes, Waves
from eprflow.models.steerable import Convolution
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import Bonded, within_each
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

MESSAGE_LIMIT, PRODUCT_LIMIT = 5, 3  # soft limits keep rare, extreme neighbourhoods from growing layer by layer
CONDITIONS = 2  # v0 and the resolution
LEAST_DEVIATION = 0.02  # of a bond's length over its mean, so that rigid bonds do not magnify rounding errors


def _dot(first: list[Channels], second: list[Channels]) -> Channels:
    return sum(a * b for a, b in zip(first, second, strict=True))  # type: ignore[return-value]


class Layer(eqx.Module):
    """One exchange with the neighbours. Scalars pass through a perceptron, and vectors are only mixed and gated."""

    convolve: Convolution
    mix: Array
    hidden: Array
    bias: Array
    condition: Array
    gates: Array
    update: Array
    along_bonds: Convolution | None

    def __init__(self, channels: int, width: int, has_bonds: bool, key: Array) -> None:
        keys = jax.random.split(key, 6)
        self.convolve = Convolution(channels, keys[0])
        self.mix = normal_matrix(keys[1], channels, channels)
        self.hidden, self.bias = normal_matrix(keys[2], 4 * channels, width), jnp.zeros(width)
        self.condition = normal_matrix(keys[3], CONDITIONS, width)
        self.gates = normal_matrix(keys[4], width, 3 * channels, 0.5)
        self.update = normal_matrix(keys[5], 2 * channels, channels, 0.5)
        self.along_bonds = Convolution(channels, jax.random.fold_in(key, 1000)) if has_bonds else None

    def __call__(self, features: list[Channels], given: inputs.Inputs) -> tuple[list[Channels], Channels]:
        """Return the new `features`, which are the scalars and each component of the vectors, and the hidden units."""
        scalars, *vectors = features
        ones = np.ones((1, scalars.shape[1]), scalars.dtype)  # sums over channels are faster as products
        cap = product(softening(product(_dot(features, features), ones.T / ones.size), MESSAGE_LIMIT), ones)
        sent = jnp.stack([cap * part for part in features], 1)
        received = self.convolve(sent, given.graph)
        if self.along_bonds and given.bond_graph:
            received += self.along_bonds(sent, given.bond_graph)
        scalar_messages, *messages = jnp.unstack(received, axis=1)

        mixed = [product(part, self.mix) for part in vectors]
        invariants = [p * softening(p * p, PRODUCT_LIMIT) for p in (_dot(messages, messages), _dot(messages, mixed))]
        hidden = product(jnp.concatenate([scalars, scalar_messages, *invariants], -1), self.hidden)
        hidden = jax.nn.silu(hidden + (self.bias + product(given.condition, self.condition)))
        change, message_gate, mixed_gate = jnp.split(product(hidden, self.gates), 3, -1)
        message_gate, mixed_gate = 1 + 2 * jnp.tanh(message_gate), 2 * jnp.tanh(mixed_gate)
        changes = [
            product(jnp.concatenate([message_gate * message, mixed_gate * part], -1), self.update)
            for message, part in zip(messages, mixed, strict=True)
        ]
        return list(map(jnp.add, features, [change, *changes])), hidden


class Trunk(NamedTuple):
    """What the layers have computed, for every particle."""

    input_vectors: Float[Array, "particle axis vector"]
    first_hidden: Channels  # the hidden units of the first layer
    features: list[Channels]  # the scalars and each component of the vectors, after the last layer
    summary: Channels  # the last scalars, with the conditions
    size: Float[Array, "particle variable"]


def _predicted(tree: Any, batch: Batch) -> Any:
    """Keep the particles that get a prediction, of arrays whose first axis runs over all particles of all samples."""
    by_sample = jax.tree.map(lambda array: array.reshape(*batch.x.shape[:2], *array.shape[1:]), tree)
    return jax.tree.map(lambda array: jax.lax.collapse(array[:, : batch.n_out], 0, 2), by_sample)


def _for_waves(trunk: Trunk, batch: Batch) -> tuple[Channels, Waves, Array]:
    """Return the summary, the waves and g of the particles that get a prediction."""
    waves, g = jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), (batch.waves, batch.g[:, : batch.n_out]))
    return _predicted(trunk.summary, batch), waves, g


class ForceAware(Network):
    """Message passing over contacts and bonds, with the drift as an input where the force law is known.

    It has the symmetries of the system and no others: permutations within a species, the rotations and translations
    that the geometry allows, and reflections unless the system is chiral. It is continuous in x, costs O(N), and is
    conditioned on v0 and the resolution. In a trap, moments of the whole cluster join the inputs. For a plain system
    whose v_x is learned, the output is proportional to v0, as the true v is at small v0.
    """

    embed_scalars: Array
    embed_vectors: Array
    layers: list[Layer]
    read_out: Array
    amplify: Array
    encounters: Encounters | None
    wave_gates: WaveGates | None
    balance: Float[Array, "speed 2"] | None  # v0 and α, where v̂ gains α (b − v̂); see `learning/balance.py`
    bond_length: Float[Array, " 2"] | None  # the mean and the standard deviation, which are measured and not trained
    added: tuple[Float[Array, "name gate vector"], ...] | None  # the weights of the terms that a refit adds
    cutoff: float = eqx.field(static=True)
    any_size = True

    def __init__(self, settings: Model, system: System, names: tuple[str, ...], key: Array) -> None:
        self.system, self.names, self.cutoff, self.balance = system, names, settings.cutoff, None
        keys, channels = jax.random.split(key, settings.layers + 3), settings.channels
        has_bonds, outputs = system.bonds is not None, len(system.variables)
        self.bond_length = jnp.array([2.0, 1.0]) * system.radius if has_bonds else None
        scalars, vectors = inputs.sizes(system, settings.cutoff, self.bond_length)
        self.embed_scalars = normal_matrix(keys[0], scalars, channels)
        self.embed_vectors = normal_matrix(keys[1], vectors, channels)
        self.read_out = normal_matrix(keys[2], channels, outputs, 0.01)
        self.amplify = jnp.zeros((channels + 2 * CONDITIONS + 1, outputs))
        self.layers = [Layer(channels, settings.width, has_bonds, k) for k in keys[3:]]
        self.encounters = Encounters(channels, jax.random.fold_in(key, 1000)) if system.velocity else None
        self.wave_gates = self.added = None
        if settings.soft_modes and soft_modes.suit(system):
            self.wave_gates = WaveGates(len(self.amplify), settings.soft_modes, jax.random.fold_in(key, 1001))

    def calibrated(self, system: System, typical: State) -> Network:
        if system.bonds is None:
            return self
        apart = Bonded(system.bonds).pairs(typical.x, is_present(typical.x), system.periods).apart
        lengths = np.linalg.norm(apart, axis=-1)
        if not lengths.any():
            return self
        measured = jnp.array([lengths.mean(), max(lengths.std(), LEAST_DEVIATION * lengths.mean())])
        return eqx.tree_at(lambda network: network.bond_length, self, measured)

    @property
    def wave_degree(self) -> int:
        return self.wave_gates.degree if self.wave_gates else 0

    def waves(self, system: System, state: State, resolution: np.ndarray | float, slopes: Slopes) -> Waves | None:
        if not self.wave_gates:
            return None
        return soft_modes.waves(system, state, resolution, self.wave_degree, slopes, for_refit=self.added is not None)

    def neighbours(self, x: np.ndarray, system: System) -> np.ndarray:
        reach = self.cutoff * system.largest_radius
        if not system.plain and math.isfinite(system.reach):
            reach = max(reach, system.feature_reach)
        # Tables start wide enough for most snapshots, since each new width is compiled anew.
        return within_each(x, system.periods, reach, width=(12 if system.plain else 8) * (system.dimension - 1))

    @property
    def halo(self) -> int | None:
        if self.system.pooled or has_bond_forces(self.system) or not math.isfinite(self.system.reach):
            return None
        return len(self.layers) + 1

    def context(self, patch: int) -> int:
        # The rim is two contacts wide. A full halo would cost more than the slightly wrong inputs at the rim do.
        bonded = 0 if self.bond_length is None else patch
        return math.ceil(self.with_rim(patch, 1.5 * self.cutoff)) + bonded

    def colour_steps(self, name: str) -> int | None:
        if not math.isfinite(self.system.reach):
            return None
        # The inputs already depend on the neighbours' positions, and beyond a plain system on all their variables.
        return len(self.layers) + (1 if name == "x" or not self.system.plain else 0)

    def _trunk(self, batch: Batch, moments: inputs.Moments | None) -> Trunk:
        system = self.system
        given = inputs.describe(system, batch, self.cutoff, moments, jax.lax.stop_gradient(self.bond_length))
        features = [product(given.scalars, self.embed_scalars)]
        features += [product(given.vectors[:, axis], self.embed_vectors) for axis in range(system.dimension)]
        if self.encounters and given.flights:
            features = list(map(jnp.add, features, self.encounters(given.flights)))
        features, first_hidden = self.layers[0](features, given)
        for layer in self.layers[1:]:
            features, _ = layer(features, given)
        scalars = features[0]

        # The size of v varies a hundredfold with density and resolution, which a factor learns faster than a sum.
        summary = jnp.concatenate([scalars / 4, given.condition, given.condition**2, jnp.ones_like(scalars[:, :1])], -1)
        size = jnp.exp(2 * jnp.tanh(product(summary, self.amplify) / 2))
        return Trunk(given.vectors, first_hidden, features, summary, size)

    def _velocity(self, batch: Batch, moments: inputs.Moments | None) -> State:
        system, trunk = self.system, self._trunk(batch, moments)
        size, (_, *vectors) = trunk.size, trunk.features
        out = jnp.stack([size * product(part, self.read_out) for part in vectors], 1).reshape(*batch.x.shape, -1)
        columns = [variable.name for variable in system.variables]
        parts = {name: out[:, : batch.n_out, :, columns.index(name)] for name in self.names}
        if self.wave_gates:
            summary, waves, g = _for_waves(trunk, batch)
            parts["g"] += self.wave_gates(summary, waves.in_bands(slice(BANDS)), g).reshape(parts["g"].shape)
        for number, name in enumerate(self.names if self.added else ()):
            weights = [part[number] for part in self.last_layer()]
            parts[name] += gated.total(self._terms(trunk, batch, name), weights).reshape(parts[name].shape)
        parts = {name: self._scale(name, batch)[:, None, None] * part for name, part in parts.items()}
        return self.assemble(parts | self._balanced(parts, batch), batch)

    def _terms(self, trunk: Trunk, batch: Batch, name: str) -> list[gated.Term]:
        """Return the terms that a refit adds to one variable's v, for the particles that get a prediction."""
        size = trunk.size[:, [[variable.name for variable in self.system.variables].index(name)]]
        terms = _predicted(gated.from_layers(trunk.input_vectors, trunk.first_hidden, trunk.features, size), batch)
        return terms + (gated.from_waves(self.wave_gates, *_for_waves(trunk, batch)) if self.wave_gates else [])

    def prepared_for_refit(self) -> Network:
        if self.added is not None:
            return self
        vectors, channels = self.embed_vectors.shape
        shapes = gated.shapes_from_layers(vectors, channels, len(self.layers[0].bias))
        shapes += gated.SHAPES_FROM_WAVES if self.wave_gates else []
        zeros = tuple(np.zeros((len(self.names), *shape), np.float32) for shape in shapes)
        return eqx.tree_at(lambda network: network.added, self, zeros, is_leaf=lambda leaf: leaf is None)

    def last_layer(self) -> tuple[Array, ...]:
        # The added terms span `read_out`, and they hold every wave, so the trained weights need not change.
        return self.added or ()

    def features(self, batch: Batch, picked: Picked) -> State:
        # Differentiating by each of these many weights would repeat the whole output for each.
        trunk = self._trunk(batch, inputs.moments(self.system, batch) if self.system.pooled else None)
        features = {}
        for variable in batch.learned_variables(self.system):
            if (name := variable.name) not in self.names:
                continue
            values, scale = batch.predicted(batch.state)[name], self._scale(name, batch)[:, None, None, None]
            tangent = jax.vmap(functools.partial(variable.tangent, values), -1, -1)
            columns = []
            for term in self._terms(trunk, batch, name):
                vectors = tangent(scale * jnp.stack(term.vectors, 1).reshape(*values.shape, -1))
                products = gated.products(term.gates.reshape(*batch.weight.shape, -1)[picked], vectors[picked])
                columns += [products if other == name else jnp.zeros_like(products) for other in self.names]
            features[name] = jnp.concatenate(columns, -1)
        return State(**features)

    def _balanced(self, parts: dict[str, Array], batch: Batch) -> dict[str, Array]:
        """Return the part of v that `balance` corrects, if there is one."""
        system = self.system
        if self.balance is None or system.driven is None or (name := system.driven.name) not in parts:
            return {}
        table = batch.neighbours if math.isfinite(system.reach) else None
        drift = batch.predicted(batch.for_each(system, type(system).drift, table))[name]
        share = jnp.interp(batch.v0**2, self.balance[:, 0] ** 2, self.balance[:, 1])[:, None, None]
        return {name: parts[name] + share * (drift - parts[name])}

    def _scale(self, name: str, batch: Batch) -> Float[Array, " sample"]:
        """Return the typical size of v in one variable."""
        system = self.system
        sharpness = jnp.exp(-inputs.log_resolution(system, batch) / 2)
        if not system.plain:
            return system.typical_speed(system.variable(name)) * sharpness
        if name == "x":
            return batch.v0
        activity = batch.v0 / jnp.sqrt(batch.v0**2 + 4 * system.eps * system.gamma) if system.complete else 1
        return system.gamma * sharpness * activity

    def __call__(self, batch: Batch) -> State:
        return self._velocity(batch, inputs.moments(self.system, batch) if self.system.pooled else None)

    def divergence(self, batch: Batch, name: str, colours: Colours | None) -> Divergence:
        if not self.system.pooled or colours is None:
            return super().divergence(batch, name, colours)

        # By the chain rule, we colour the local part at fixed moments M, and then add Σ_a ∂v_i/∂M_a · ∂M_a/∂r_i.
        def moments_of(values: Array) -> inputs.Moments:
            return inputs.moments(self.system, batch.at(**{name: values}))

        variable = self.system.variable(name)
        moments, pull_back = jax.vjp(moments_of, batch.state[name])
        _, push_forward = jax.linearize(lambda means: self._velocity(batch, means)[name], moments)

        def through(direction: Array) -> Divergence:
            change = jnp.broadcast_to(direction, moments.shape)
            return (push_forward(change) * pull_back(change)[0]).sum(-1)

        local = coloured(lambda moved: self._velocity(moved, moments), variable, batch, colours)
        return local + jax.lax.map(through, jnp.eye(moments.shape[1])).sum(0)


ENTRY = ForceAware
