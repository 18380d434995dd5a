"""Weighted sums over neighbours, as a JAX primitive whose transpose is again a gather.

Autodiff would transpose a gather into a scatter, which runs many times slower on a CPU. If the neighbour table is
symmetric and each filter is even or odd under i ↔ j, the transpose is such a sum too, with its terms reversed.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from eprflow.models import native
from eprflow.models.neighbour_sums import Sizes, Term, kernel

Weights = Float[Array, "neighbour particle filter"]
Rows = Float[Array, "particle row channel"]
Table = Int[Array, "neighbour particle"]


class Coupling(NamedTuple):
    terms: tuple[Term, ...]
    targets: int  # rows of the result
    parity: tuple[int, ...]  # w_f(j, i) = parity[f] · w_f(i, j)


def aggregate(weights: Weights, values: Rows, table: Table, coupling: Coupling) -> Rows:
    """For each term, row `target` of particle i gains sign · Σ_k weights[k, i, filter] · values[table[k, i], source].

    Beyond the first slot, a particle's own number is padding, and must have no weight.
    """
    return _primitive.bind(table, weights, values, coupling=coupling)


def plain_sum(weights: Weights, values: Rows, table: Table, coupling: Coupling) -> Rows:
    """`aggregate` for any device and precision."""
    rows = [jnp.zeros_like(values[:, 0])] * coupling.targets
    for term in coupling.terms:
        rows[term.target] += term.sign * (weights[..., term.filter, None] * values[table, term.source]).sum(0)
    return jnp.stack(rows, 1)


def _pairs(factors: Sequence[Any]) -> list[tuple[Any, Any]]:
    """The primitive takes weights and values in turn, and adds up their sums. So a derivative needs only one pass."""
    return list(zip(factors[::2], factors[1::2], strict=True))


def _anywhere(table: Table, *factors: Array, coupling: Coupling) -> Rows:
    return functools.reduce(jnp.add, (plain_sum(*pair, table, coupling) for pair in _pairs(factors)))


def _result(table: Any, weights: Any, values: Any, *_: Any, coupling: Coupling) -> Any:
    return values.update(shape=(values.shape[0], coupling.targets, values.shape[2]))


def _on_the_cpu(table: Table, *factors: Array, coupling: Coupling) -> Any:
    suits = table.dtype == "int32" and all(factor.dtype == "float32" for factor in factors)
    if not (suits and native.interface_version()):
        return _anywhere(table, *factors, coupling=coupling)
    weights, values = factors[:2]
    particles, sources, channels = values.shape
    name = kernel(coupling.terms, Sizes(coupling.targets, weights.shape[-1], sources, channels), len(factors) // 2)
    result = jax.ShapeDtypeStruct((particles, coupling.targets, channels), values.dtype)
    return jax.ffi.ffi_call(name, result)(table, *factors)


def _derivative(primals: Any, tangents: Any, coupling: Coupling) -> Any:
    (table, *factors), changes = primals, []
    for (weights, values), (dw, dv) in zip(_pairs(factors), _pairs(tangents[1:]), strict=True):
        changes += [] if isinstance(dw, ad.Zero) else [dw, values]
        changes += [] if isinstance(dv, ad.Zero) else [weights, dv]
    return _primitive.bind(*primals, coupling=coupling), _primitive.bind(table, *changes, coupling=coupling)


def _transposed_pair(cotangent: Rows, weights: Any, values: Any, table: Table, coupling: Coupling) -> tuple[Any, Any]:
    if ad.is_undefined_primal(weights):
        forward = functools.partial(plain_sum, values=values, table=table, coupling=coupling)
        return jax.linear_transpose(forward, weights.aval)(cotangent)[0], None
    if not ad.is_undefined_primal(values):
        return None, None
    terms = tuple(Term(t.source, t.filter, t.target, t.sign * coupling.parity[t.filter]) for t in coupling.terms)
    return None, aggregate(weights, cotangent, table, Coupling(terms, values.aval.shape[1], coupling.parity))


def _transpose(cotangent: Any, table: Table, *factors: Any, coupling: Coupling) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    return None, *(back for pair in _pairs(factors) for back in _transposed_pair(cotangent, *pair, table, coupling))


def _batched(args: Any, axes: Any, coupling: Coupling) -> Any:
    return jax.vmap(functools.partial(_anywhere, coupling=coupling), in_axes=tuple(axes))(*args), 0


_primitive = Primitive("aggregate")
_primitive.def_impl(_anywhere)
_primitive.def_abstract_eval(_result)
mlir.register_lowering(_primitive, mlir.lower_fun(_anywhere, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_the_cpu, multiple_results=False), platform="cpu")
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched
