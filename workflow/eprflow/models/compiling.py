"""How the programs that run a network are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

# On the CPU, our own kernels do the heavy work. Optimising the rest harder takes longer and gains nothing.
CPU_OPTIONS = {"xla_backend_optimization_level": 1}


def options() -> dict[str, Any] | None:
    return CPU_OPTIONS if jax.default_backend() == "cpu" else None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` with those options. Nothing asks for the device until the first call."""
    jit: Any = eqx.filter_jit  # it passes on more arguments than it declares
    program = functools.cache(lambda: jit(function, compiler_options=options()))
    return functools.wraps(function)(lambda *arguments: program()(*arguments))
