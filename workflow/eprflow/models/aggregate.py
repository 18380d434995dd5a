"""Weighted sums over neighbours, as a JAX primitive whose transpose is again a gather.

Autodiff would transpose a gather into a scatter, which runs many times slower on a CPU. If the neighbour table is
symmetric and each filter is even or odd under i ↔ j, the transpose is such a sum too, with its terms reversed.
"""

import functools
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
    return _primitive.bind(weights, values, table, coupling=coupling)


def plain_sum(weights: Weights, values: Rows, table: Table, coupling: Coupling) -> Rows:
    """`aggregate` for any device and precision."""
    rows = [jnp.zeros_like(values[:, 0])] * coupling.targets
    for term in coupling.terms:
        rows[term.target] += term.sign * (weights[..., term.filter, None] * values[table, term.source]).sum(0)
    return jnp.stack(rows, 1)


def _on_the_cpu(weights: Weights, values: Rows, table: Table, coupling: Coupling) -> Any:
    if (weights.dtype, values.dtype, table.dtype) != ("float32", "float32", "int32") or not native.interface_version():
        return plain_sum(weights, values, table, coupling)
    particles, sources, channels = values.shape
    name = kernel(coupling.terms, Sizes(coupling.targets, weights.shape[-1], sources, channels))
    result = jax.ShapeDtypeStruct((particles, coupling.targets, channels), values.dtype)
    return jax.ffi.ffi_call(name, result)(weights, values, table)


def _transpose(cotangent: Any, weights: Any, values: Any, table: Table, coupling: Coupling) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(weights):
        forward = functools.partial(plain_sum, values=values, table=table, coupling=coupling)
        return *jax.linear_transpose(forward, weights.aval)(cotangent), None, None
    terms = tuple(Term(t.source, t.filter, t.target, t.sign * coupling.parity[t.filter]) for t in coupling.terms)
    return None, aggregate(weights, cotangent, table, Coupling(terms, values.aval.shape[1], coupling.parity)), None


def _batched(args: Any, axes: Any, coupling: Coupling) -> Any:
    return jax.vmap(functools.partial(plain_sum, coupling=coupling), in_axes=tuple(axes))(*args), 0


_primitive = Primitive("aggregate")
_primitive.def_impl(plain_sum)
_primitive.def_abstract_eval(lambda w, v, table, coupling: v.update(shape=(v.shape[0], coupling.targets, v.shape[2])))
mlir.register_lowering(_primitive, mlir.lower_fun(plain_sum, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_on_the_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _primitive,
    lambda dw, w, v, table, coupling: aggregate(dw, v, table, coupling),
    lambda dv, w, v, table, coupling: aggregate(w, dv, table, coupling),
    None,
)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batched
