"""Importing this lets JAX look inside a State."""

import jax

from eprflow.physics.state import State

jax.tree_util.register_pytree_node(
    State, lambda state: (tuple(state), state.names), lambda names, parts: State(**dict(zip(names, parts, strict=True)))
)
