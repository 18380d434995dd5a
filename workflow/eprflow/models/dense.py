"""Fully connected layers, through our own product."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from eprflow.models.product import product


def through(layers: Sequence[eqx.nn.Linear], activation: Callable[[Array], Array], inputs: Array) -> Array:
    """Along the last axis of `inputs`, with the `activation` between one layer and the next."""
    hidden = inputs.reshape(-1, inputs.shape[-1])
    for number, layer in enumerate(layers):
        hidden = product(activation(hidden) if number else hidden, layer.weight.T) + jnp.asarray(layer.bias)
    return hidden.reshape(*inputs.shape[:-1], -1)
