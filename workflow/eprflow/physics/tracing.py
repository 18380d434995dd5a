"""What JAX needs in order to trace our physics. It stands apart so that the config need not load JAX.

Importing this module registers `State` as a JAX pytree.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from eprflow.physics.state import State

jax.tree_util.register_pytree_node(
    State, lambda state: (tuple(state), state.names), lambda names, parts: State(**dict(zip(names, parts, strict=True)))
)


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make every matrix product within `function` keep all the bits of its factors. Use it on all that is compiled.

    A GPU otherwise rounds the factors to ten bits (TF32). Divergences and the exact identities are small differences
    of large terms, and would be lost. JAX's global setting is left alone, since it belongs to the user's program.
    """

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return precise
