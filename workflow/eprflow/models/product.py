"""Products of features on (particle, channel) with small matrices of weights, as a JAX primitive."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from eprflow.models import native
from eprflow.models.product_tiles import COLUMNS, kernel

WIDEST = 512  # if two of a product's three sizes are beyond this, XLA's own is as fast


def product(left: Any, right: Any, transposed: bool = False) -> Array:
    """`left @ right`, or `left.mT @ right`, of two matrices or of two stacks of as many."""
    return _primitive.bind(left, right, transposed=transposed)


def summed(array: Array) -> Array:
    """The sum of a matrix's rows, or those of a stack. XLA's own sums over short axes take many times as long."""
    *stack, rows, _ = array.shape
    return product(np.ones((*stack, 1, rows), array.dtype), array)[..., 0, :]


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Finite `arrays`, stacked on a last axis. XLA's own way copies one number at a time."""
    rows = jnp.stack(arrays).reshape(len(arrays), -1)
    return product(rows, np.eye(len(arrays), dtype=rows.dtype), transposed=True).reshape(*arrays[0].shape, -1)


def plain_product(left: Array, right: Array, transposed: bool = False) -> Array:
    """`product` for any device and precision."""
    # A GPU would otherwise round to ten bits, and forces that nearly balance would be lost in their sum.
    return jnp.matmul(left.mT if transposed else left, right, precision="highest")


def _on_the_cpu(left: Array, right: Array, transposed: bool) -> Any:
    least, middle, _ = sorted((*left.shape[-2:], right.shape[-1]))
    suits = left.dtype == right.dtype == "float32" and least > 0 and middle <= WIDEST
    if not (suits and native.interface_version()):
        return plain_product(left, right, transposed)
    name = kernel(right.shape[-1] % COLUMNS, transposed, stacked=left.ndim == 3)
    return jax.ffi.ffi_call(name, jax.ShapeDtypeStruct(_shape(left, right, transposed), left.dtype))(left, right)


def _shape(left: Any, right: Any, transposed: bool) -> tuple[int, ...]:
    if left.ndim in (2, 3):
        stack, sides = left.shape[:-2], left.shape[-2:]
        rows, terms = sides[::-1] if transposed else sides
        if right.shape[:-1] == (*stack, terms):
            return *stack, rows, right.shape[-1]
    raise TypeError(f"the shapes {left.shape} and {right.shape} have no product")


def _result(left: Any, right: Any, transposed: bool) -> Any:
    dtype = jax.dtypes.result_type(left.dtype, right.dtype)
    return left.update(shape=_shape(left, right, transposed), dtype=dtype, weak_type=False)


def _transpose(cotangent: Any, left: Any, right: Any, transposed: bool) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(right):
        return None, product(left, cotangent, not transposed).astype(right.aval.dtype)
    back = product(right, cotangent.mT) if transposed else product(cotangent, right.mT)
    return back.astype(left.aval.dtype), None


def _batched(args: Any, axes: Any, transposed: bool) -> Any:
    return jax.vmap(functools.partial(plain_product, transposed=transposed), in_axes=tuple(axes))(*args), 0


_primitive = Primitive("product")
_primitive.def_impl(plain_product)
_primitive.def_abstract_eval(_result)
mlir.register_lowering(_primitive, mlir.lower_fun(plain_product, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_the_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _primitive,
    lambda change, left, right, transposed: product(change, right, transposed),
    lambda change, left, right, transposed: product(left, change, transposed),
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched
