"""The paper's encoder: separate embeddings of x and g, post-norm attention blocks, and a shared decoder."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eprflow.config.stages import Model
from eprflow.models.batch import Batch
from eprflow.physics.systems.base import System

Tokens = Float[Array, "token width"]
Attention = Float[Array, "token token"]


class Block(eqx.Module):
    project: eqx.nn.Linear
    combine: eqx.nn.Linear
    mlp: eqx.nn.MLP
    norms: tuple[eqx.nn.LayerNorm, eqx.nn.LayerNorm]
    heads: int = eqx.field(static=True)

    def __init__(self, width: int, heads: int, key: Array) -> None:
        keys = jax.random.split(key, 3)
        self.project = eqx.nn.Linear(width, 3 * width, use_bias=False, key=keys[0])
        self.combine = eqx.nn.Linear(width, width, use_bias=False, key=keys[1])
        self.mlp = eqx.nn.MLP(width, width, width, 1, jax.nn.gelu, key=keys[2])
        self.norms, self.heads = (eqx.nn.LayerNorm(width), eqx.nn.LayerNorm(width)), heads

    def __call__(self, tokens: Tokens) -> tuple[Tokens, Attention]:
        # This is written out because Equinox's attention does not return its weights, which the rollout needs.
        query, key, value = jax.vmap(self.project)(tokens).reshape(len(tokens), 3, self.heads, -1).transpose(1, 2, 0, 3)
        weights = jax.nn.softmax(query @ key.mT / query.shape[-1] ** 0.5)
        attended = (weights @ value).swapaxes(0, 1).reshape(tokens.shape)
        tokens = jax.vmap(self.norms[0])(tokens + jax.vmap(self.combine)(attended))
        return jax.vmap(self.norms[1])(tokens + jax.vmap(self.mlp)(tokens)), weights.mean(0)


class Transformer(eqx.Module):
    embed_x: eqx.nn.MLP
    embed_g: eqx.nn.MLP
    layers: list[Block]
    decode: eqx.nn.MLP

    def __init__(self, settings: Model, dimension: int, variables: int, key: Array) -> None:
        keys = jax.random.split(key, settings.layers + 3)

        def mlp(inputs: int, outputs: int, key: Array) -> eqx.nn.MLP:
            return eqx.nn.MLP(inputs, outputs, settings.width, settings.embedding_layers, jax.nn.gelu, key=key)

        self.embed_x, self.embed_g = (mlp(dimension, settings.width // 2, k) for k in keys[:2])
        self.decode = mlp(settings.width, variables * dimension, keys[2])
        self.layers = [Block(settings.width, settings.heads, k) for k in keys[3:]]

    def __call__(self, x: Float[Array, "token axis"], g: Float[Array, "token axis"]) -> tuple[Tokens, list[Attention]]:
        """Return the encoded tokens, which `decode` turns into outputs, and each layer's attention."""
        tokens, maps = jnp.concatenate([jax.vmap(self.embed_x)(x), jax.vmap(self.embed_g)(g)], -1), []
        for layer in self.layers:
            tokens, attention = layer(tokens)
            maps.append(attention)
        return tokens, maps


def rollout(maps: list[Attention]) -> Attention:
    """Return the attention rollout ½(I + A_L) ⋯ ½(I + A_1), whose row i says which tokens shaped output i."""
    total = identity = jnp.eye(len(maps[0]))
    for attention in maps:
        total = (identity + attention) / 2 @ total
    return total


def boltzmann_informed(system: System, names: tuple[str, ...], out: Array, batch: Batch) -> dict[str, Array]:
    """Turn the output N into v. The scores are μF/D + N_x and −g + N_g, so v_x = v0 g − D N_x and v_g = −γ N_g."""
    swim = {"x": batch.v0[:, None, None] * batch.g[:, : batch.n_out], "g": 0.0}
    parts = zip(names, jnp.split(out, len(names), -1), strict=True)
    return {name: swim[name] - system.variable(name).diffusion * part for name, part in parts}
