"""Importing this module registers `State` as a JAX pytree. It stands apart so that the config need not load JAX."""

import jax

from eprflow.physics.state import State

jax.tree_util.register_pytree_node(
    State, lambda state: (tuple(state), state.names), lambda names, parts: State(**dict(zip(names, parts, strict=True)))
)
