"""Weighted sums over neighbours, as a JAX primitive whose transpose is again a gather.

Autodiff would transpose a gather into a scatter, which XLA runs many times slower on a CPU. If the
neighbour table is symmetric and each filter is even or odd under i ↔ j, the sum is its own transpose up to sign.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

Weights = Float[Array, "neighbour particle filter"]
Table = Int[Array, "neighbour particle"]


def aggregate(
    weights: Weights, values: Float[Array, "particle #filter channel"], table: Table, parity: tuple[int, ...]
) -> Float[Array, "particle filter channel"]:
    """Σ_k weights[k, i, f] · values[table[k, i], f, c], where w_f(j, i) = parity[f] · w_f(i, j)."""
    return _primitive.bind(weights, values, table, parity=parity)


def _gather(values: Array, rows: Array) -> Array:
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sum(weights: Weights, values: Array, table: Table, parity: tuple[int, ...]) -> Any:
    # Unrolled, XLA fuses the whole sum into one vectorised loop.
    return sum(weights[k, :, :, None] * _gather(values, table[k]) for k in range(len(table)))


def _isolated(weights: Weights, values: Array, table: Table, parity: tuple[int, ...]) -> Array:
    # The condition always holds. It walls the sum off from XLA's fusion pass, which otherwise splits it into
    # one pass over memory per neighbour, at a tenth of the speed.
    return jax.lax.cond(
        table[0, 0] >= 0,
        lambda: _sum(weights, values, table, parity),
        lambda: jnp.zeros((*weights.shape[1:], values.shape[2]), values.dtype),
    )


def _transpose(cotangent: Any, weights: Any, values: Any, table: Table, parity: tuple[int, ...]) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(weights):
        return (cotangent * _gather(values, table)).sum(-1), None, None
    back = aggregate(weights * np.asarray(parity, weights.dtype), cotangent, table, parity)
    return None, back.sum(1, keepdims=True) if values.aval.shape[1] == 1 else back, None


def _batched(args: Any, axes: Any, parity: tuple[int, ...]) -> Any:
    return jax.vmap(functools.partial(_sum, parity=parity), in_axes=tuple(axes))(*args), 0


_primitive = Primitive("aggregate")
_primitive.def_impl(_sum)
_primitive.def_abstract_eval(lambda w, v, table, parity: v.update(shape=(*w.shape[1:], v.shape[2])))
mlir.register_lowering(_primitive, mlir.lower_fun(_sum, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_isolated, multiple_results=False), platform="cpu")
ad.defjvp(
    _primitive,
    lambda dw, w, v, table, parity: aggregate(dw, v, table, parity),
    lambda dv, w, v, table, parity: aggregate(w, dv, table, parity),
    None,
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched
