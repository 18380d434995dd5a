import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models import inputs
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours, Scalars, coloured_diagonal
from eprflow.models.drawing import normal_matrix
from eprflow.models.encounters import Encounters
from eprflow.models.networks.base import Network
from eprflow.models.product import product
from eprflow.models.steerable import Convolution
from eprflow.models.wave_gates import WaveGates
from eprflow.physics.neighbours import within_each
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Channels = Float[Array, "particle channel"]

# Soft limits keep rare, extreme neighbourhoods from growing layer by layer.
MESSAGE_LIMIT, PRODUCT_LIMIT = 5, 3


def _softening(squared: Array, limit: float) -> Array:
    """The factor that leaves small values alone, and brings large ones down to `limit`."""
    return jax.lax.rsqrt(1 + squared / limit**2)


class Layer(eqx.Module):
    """One exchange with the neighbours. Scalars pass through an MLP; vectors are only mixed and gated."""

    convolve: Convolution
    mix: Array
    hidden: Array
    bias: Array
    condition: Array
    gates: Array
    update: Array

    def __init__(self, channels: int, width: int, key: Array) -> None:
        keys = jax.random.split(key, 6)
        self.convolve = Convolution(channels, keys[0])
        self.mix = normal_matrix(keys[1], channels, channels)
        self.hidden, self.bias = normal_matrix(keys[2], 4 * channels, width), jnp.zeros(width)
        self.condition = normal_matrix(keys[3], 2, width)
        self.gates = normal_matrix(keys[4], width, 3 * channels, 0.5)
        self.update = normal_matrix(keys[5], 2 * channels, channels, 0.5)

    def __call__(self, s: Channels, vx: Channels, vy: Channels, seen: inputs.Inputs) -> tuple[Channels, ...]:
        each = np.ones((1, s.shape[1]), s.dtype)  # as products, sums over channels are faster, in the gradient too
        cap = product(_softening(product(s * s + vx * vx + vy * vy, each.T / each.size), MESSAGE_LIMIT), each)
        ms, mx, my = jnp.unstack(self.convolve(jnp.stack([cap * s, cap * vx, cap * vy], 1), seen.graph), axis=1)
        ux, uy = product(vx, self.mix), product(vy, self.mix)
        products = [p * _softening(p * p, PRODUCT_LIMIT) for p in (mx * mx + my * my, mx * ux + my * uy)]
        hidden = product(jnp.concatenate([s, ms, *products], -1), self.hidden)
        hidden += self.bias + product(seen.condition, self.condition)
        ds, a, b = jnp.split(product(jax.nn.silu(hidden), self.gates), 3, -1)
        a, b = 1 + 2 * jnp.tanh(a), 2 * jnp.tanh(b)
        dx, dy = (product(jnp.concatenate([a * m, b * u], -1), self.update) for m, u in ((mx, ux), (my, uy)))
        return s + ds, vx + dx, vy + dy


class ForceAware(Network):
    """Message passing over contacts, with the drift as an input where the force law is known.

    It has the symmetries of the system and no others: permutations within a species, the rotations and
    translations that the geometry allows, and reflections unless the system is chiral. It is continuous in x,
    costs O(N), and is conditioned on v0 and the resolution. In a trap, twelve moments of the whole cluster join the
    inputs. For a plain system whose v_x is learned the outputs are proportional to v0, as the true v is at small v0.
    """

    embed_scalars: Array
    embed_vectors: Array
    layers: list[Layer]
    read_out: Array
    amplify: Array
    encounters: Encounters | None
    wave_gates: WaveGates | None
    balance: Float[Array, "speed 2"] | None  # v0 and α, where v̂ gains α (b − v̂); see `learning/balance.py`
    cutoff: float = eqx.field(static=True)
    any_size = True

    def __init__(self, settings: Model, system: System, blocks: tuple[str, ...], key: Array) -> None:
        self.system, self.blocks, self.cutoff, self.balance = system, blocks, settings.cutoff, None
        keys, channels = jax.random.split(key, settings.layers + 3), settings.channels
        (scalars, vectors), outputs = inputs.sizes(system, settings.cutoff), len(system.variables)
        self.embed_scalars = normal_matrix(keys[0], scalars, channels)
        self.embed_vectors = normal_matrix(keys[1], vectors, channels)
        self.read_out = normal_matrix(keys[2], channels, outputs, 0.01)
        self.amplify = jnp.zeros((channels + 5, outputs))
        self.layers = [Layer(channels, settings.width, k) for k in keys[3:]]
        self.encounters = Encounters(channels, jax.random.fold_in(key, 1000)) if system.velocity else None
        has_waves = settings.soft_modes and system.plain and system.box and not system.complete
        gated = self.amplify.shape[0], settings.soft_modes, jax.random.fold_in(key, 1001)
        self.wave_gates = WaveGates(*gated) if has_waves else None

    @property
    def wave_degree(self) -> int:
        return self.wave_gates.degree if self.wave_gates else 0

    def neighbours(self, x: np.ndarray, system: System) -> np.ndarray:
        reach = self.cutoff * system.largest_radius
        if not system.plain and math.isfinite(system.reach):
            reach = max(reach, system.feature_reach)
        return within_each(x, system.periods, reach, width=12 if system.plain else 8)

    @property
    def halo(self) -> int | None:
        return len(self.layers) + 1 if not self.system.pooled and math.isfinite(self.system.reach) else None

    def context(self, patch: int) -> int:
        # A rim of two contacts. A full halo would cost more than the slightly wrong inputs at the rim do.
        return math.ceil((math.sqrt(patch) + 1.5 * self.cutoff) ** 2)

    def colour_steps(self, block: str) -> int | None:
        if not math.isfinite(self.system.reach):
            return None
        # The inputs already depend on the neighbours' positions, and beyond a plain system on all else of theirs.
        return len(self.layers) + (1 if block == "x" or not self.system.plain else 0)

    def _velocity(self, batch: Batch, moments: inputs.Moments | None) -> State:
        system, seen = self.system, inputs.describe(self.system, batch, self.cutoff, moments)
        s = product(seen.scalars, self.embed_scalars)
        vx, vy = (product(seen.vectors[:, i], self.embed_vectors) for i in (0, 1))
        if self.encounters is not None and seen.flights is not None:
            s, vx, vy = map(jnp.add, (s, vx, vy), self.encounters(seen.flights))
        for layer in self.layers:
            s, vx, vy = layer(s, vx, vy, seen)
        # The size of v varies a hundredfold with density and resolution, which a factor learns faster than a sum.
        summary = jnp.concatenate([s / 4, seen.condition, seen.condition**2, jnp.ones_like(s[:, :1])], -1)
        size = jnp.exp(2 * jnp.tanh(product(summary, self.amplify) / 2))
        out = jnp.stack([size * product(own, self.read_out) for own in (vx, vy)], 1).reshape(*batch.x.shape, -1)
        names = [block.name for block in system.variables]
        parts = {name: out[:, : batch.n_out, :, names.index(name)] for name in self.blocks}
        if self.wave_gates:
            assert batch.waves is not None
            own = summary.reshape(*batch.x.shape[:2], -1)[:, : batch.n_out]
            flat = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), (own, batch.waves, batch.g[:, : batch.n_out]))
            parts["g"] += self.wave_gates(*flat).reshape(parts["g"].shape)
        parts = {name: self._scale(name, batch)[:, None, None] * part for name, part in parts.items()}
        return self.assemble(parts | self._balanced(parts, batch), batch)

    def _balanced(self, parts: dict[str, Array], batch: Batch) -> dict[str, Array]:
        system = self.system
        if self.balance is None or system.driven is None or (name := system.driven.name) not in parts:
            return {}
        table = batch.neighbours if math.isfinite(system.reach) else None
        drift = batch.predicted(batch.for_each(system, type(system).drift, table))[name]
        share = jnp.interp(batch.v0**2, self.balance[:, 0] ** 2, self.balance[:, 1])[:, None, None]
        return {name: parts[name] + share * (drift - parts[name])}

    def _scale(self, name: str, batch: Batch) -> Float[Array, " sample"]:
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

    def divergence(self, batch: Batch, block: str, colours: Colours | None) -> Scalars:
        if not self.system.pooled or colours is None:
            return super().divergence(batch, block, colours)

        # The chain rule: colour the local part at fixed moments M, then add Σ_a ∂v_i/∂M_a · ∂M_a/∂r_i.
        def moments_of(part: Array) -> inputs.Moments:
            return inputs.moments(self.system, batch.at(**{block: part}))

        moments, pull_back = jax.vjp(moments_of, batch.state[block])
        _, push_forward = jax.linearize(lambda m: self._velocity(batch, m)[block], moments)

        def through(direction: Array) -> Scalars:
            change = jnp.broadcast_to(direction, moments.shape)
            return (push_forward(change) * pull_back(change)[0]).sum(-1)

        local = coloured_diagonal(lambda b: self._velocity(b, moments), self.system.variable(block), batch, colours)
        return local + jax.lax.map(through, jnp.eye(moments.shape[1])).sum(0)


ENTRY = ForceAware
