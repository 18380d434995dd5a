"""Products of features on (particle, channel) with small matrices of weights, as a JAX primitive.

XLA's product is made for large square matrices, and repacks its operands. Ours are tall and a few registers wide. For
8192 × 112 times 112 × 16, a product and its gradients take 0.8 ms on one core with our kernel, and 1.6 ms with XLA's.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Array
from llvmlite import ir

from eprflow.models import native
from eprflow.models.native import FLOAT, LONG, USUAL, Buffer, Builder

WIDEST = 512  # if two of a product's three sizes are beyond this, XLA's is as fast
ROWS, COLUMNS = USUAL.for_sums // 2, 2 * USUAL.lanes  # of a tile of the result, which stays in registers
AHEAD = 3  # tiles: the rows of `left` are fetched this early, since a tall matrix does not fit into the cache
TERMS = 128  # a long sum adds this many at a time, so that their operands stay in the cache


def product(left: Any, right: Any, transposed: bool = False) -> Array:
    """Return `left @ right`, or `left.mT @ right`, for two matrices or for two stacks of as many matrices."""
    return _primitive.bind(left, right, transposed=transposed)


def summed(array: Array) -> Array:
    """Sum the rows of a matrix, or of each in a stack. XLA's sums over short axes take many times as long."""
    *stack, rows, _ = array.shape
    return product(np.ones((*stack, 1, rows), array.dtype), array)[..., 0, :]


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Stack finite `arrays` on a last axis. XLA would copy one number at a time."""
    rows = jnp.stack(arrays).reshape(len(arrays), -1)
    return product(rows, np.eye(len(arrays), dtype=rows.dtype), transposed=True).reshape(*arrays[0].shape, -1)


def plain_product(left: Array, right: Array, transposed: bool = False) -> Array:
    """Compute `product` on any device and precision."""
    # This is traced only when the program is lowered, where `in_full_precision` no longer reaches.
    return jnp.matmul(left.mT if transposed else left, right, precision="highest")


def _emit(left_over: int, transposed: bool, b: Builder, left: Buffer, right: Buffer, out: Buffer) -> None:
    (height, width), terms = (b.size(out, axis) for axis in (0, 1)), b.size(right, 0)
    whole = b.sub(width, LONG(left_over))

    def entry(row: Any, term: Any) -> Any:
        return b.read(left.data, FLOAT, b.offset(term, height, row) if transposed else b.offset(row, terms, term))

    def add_to_tile(rows: list[Any], column: Any, lanes: int, first: Any) -> None:
        vector = ir.VectorType(FLOAT, lanes)
        sums = [(b.variable(vector(None)), b.offset(row, width, column)) for row in rows]
        with b.if_then(b.icmp_signed(">", first, LONG(0))):
            for total, place in sums:
                b.store(b.read(out.data, vector, place), total)
        with b.count_to(b.lesser(b.add(first, LONG(TERMS)), terms), start=first) as term:
            value = b.read(right.data, vector, b.offset(term, width, column))
            if transposed:
                b.fetch_early(left.data, b.offset(b.add(term, LONG(TERMS)), height, rows[0]))
            else:
                b.fetch_early(left.data, b.offset(b.add(rows[0], LONG(AHEAD * ROWS)), terms, b.mul(term, LONG(ROWS))))
            for (total, _), row in zip(sums, rows, strict=True):
                b.accumulate(total, entry(row, term), value)
        for total, place in sums:
            b.write(b.load(total), out.data, place)

    with b.count_to(terms, step=TERMS) as first, b.count_to(height, step=ROWS) as top:
        # A tile that would reach beyond the last row repeats that row.
        rows = [b.lesser(b.add(top, LONG(number)), b.sub(height, LONG(1))) for number in range(ROWS)]
        with b.count_to(whole, step=COLUMNS) as column:
            add_to_tile(rows, column, COLUMNS, first)
        if left_over:
            add_to_tile(rows, whole, left_over, first)


def _emit_for_each(left_over: int, transposed: bool, b: Builder, *stacks: Buffer) -> None:
    with b.count_to(b.size(stacks[0], 0)) as number:
        _emit(left_over, transposed, b, *(b.matrix(stack, number) for stack in stacks))


@functools.cache
def _kernel(left_over: int, transposed: bool, stacked: bool) -> str:
    """Register the kernel for all shapes with `left_over` columns beyond their whole tiles, and return its name."""
    name = f"eprflow_product_{left_over}_{transposed:d}" + ("_stacked" if stacked else "")
    native.register(name, 2, functools.partial(_emit_for_each if stacked else _emit, left_over, transposed))
    return name


def _on_the_cpu(left: Array, right: Array, transposed: bool) -> Any:
    least, middle, _ = sorted((*left.shape[-2:], right.shape[-1]))
    suits = left.dtype == right.dtype == "float32" and least > 0 and middle <= WIDEST
    if not (suits and native.interface_version()):
        return plain_product(left, right, transposed)
    name = _kernel(right.shape[-1] % COLUMNS, transposed, stacked=left.ndim == 3)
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


_primitive = native.primitive("product", plain_product, _on_the_cpu, _result)
ad.defjvp(
    _primitive,
    lambda change, left, right, transposed: product(change, right, transposed),
    lambda change, left, right, transposed: product(left, change, transposed),
)
ad.primitive_transposes[_primitive] = _transpose
