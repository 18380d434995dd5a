"""Weighted sums over neighbours, as a JAX primitive whose transpose is again a gather.

Autodiff would transpose a gather into a scatter, which runs many times slower on a CPU. If the neighbour table is
symmetric and each filter is even or odd under i ↔ j, the transpose is such a sum too, with its terms reversed.

The CPU's kernel skips the table's padding and keeps a particle's sums in registers. For 4096 particles with 16
channels, a sum and its gradient take 1.7 ms on one core, against 116 ms in plain JAX.
"""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, Float, Int
from llvmlite import ir

from eprflow.models import native
from eprflow.models.native import FLOAT, INT, LONG, Buffer, Builder

Weights = Float[Array, "neighbour particle filter"]
Features = Float[Array, "particle row channel"]
Table = Int[Array, "neighbour particle"]


class Term(NamedTuple):
    """Row `target` of the result gains `sign` × a `filter` × the neighbour's row `source`."""

    target: int
    filter: int
    source: int
    sign: int


class Coupling(NamedTuple):
    terms: tuple[Term, ...]
    targets: int  # rows of the result
    parity: tuple[int, ...]  # w_f(j, i) = parity[f] · w_f(i, j)


def aggregate(weights: Weights, values: Features, table: Table, coupling: Coupling) -> Features:
    """For each term, row `target` of particle i gains sign · Σ_k weights[k, i, filter] · values[table[k, i], source].

    Beyond the first slot, an entry that names the particle itself is padding, and must have no weight.
    """
    return _primitive.bind(table, weights, values, coupling=coupling)


def plain_sum(weights: Weights, values: Features, table: Table, coupling: Coupling) -> Features:
    """Compute `aggregate` on any device and precision."""
    rows = [jnp.zeros_like(values[:, 0])] * coupling.targets
    for term in coupling.terms:
        rows[term.target] += term.sign * (weights[..., term.filter, None] * values[table, term.source]).sum(0)
    return jnp.stack(rows, 1)


def _pairs(factors: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Pair up weights and values. The primitive adds the sums of several pairs, so a derivative needs one pass."""
    return list(zip(factors[::2], factors[1::2], strict=True))


def _anywhere(table: Table, *factors: Array, coupling: Coupling) -> Features:
    return functools.reduce(jnp.add, (plain_sum(*pair, table, coupling) for pair in _pairs(factors)))


def _result(table: Any, weights: Any, values: Any, *_: Any, coupling: Coupling) -> Any:
    return values.update(shape=(values.shape[0], coupling.targets, values.shape[2]))


class Sizes(NamedTuple):
    targets: int
    filters: int
    sources: int
    channels: int


def _emit(terms: tuple[Term, ...], sizes: Sizes, b: Builder, table: Buffer, *buffers: Buffer) -> None:
    """Write the kernel. The `buffers` are weights and values in turn, followed by the result."""
    (*factors, out), registers = buffers, native.registers()
    slots, particles = (b.size(table, axis) for axis in (0, 1))
    at_once = registers.lanes * max(registers.for_sums // sizes.targets, 1)

    def add_neighbour(sums: list[Any], edge: Any, j: Any, first: int, vector: Any) -> None:
        for weights, values in _pairs(factors):
            for term in sorted(terms, key=lambda term: term.filter):
                weight = b.read(weights.data, FLOAT, b.offset(edge, sizes.filters, term.filter))
                where = b.offset(j, sizes.sources * sizes.channels, term.source * sizes.channels + first)
                b.accumulate(sums[term.target], weight, b.read(values.data, vector, where), term.sign)

    with b.count_to(particles) as i:
        for first in range(0, sizes.channels, at_once):
            vector = ir.VectorType(FLOAT, min(at_once, sizes.channels - first))
            sums = [b.variable(vector(None)) for _ in range(sizes.targets)]
            with b.count_to(slots) as slot:
                edge = b.add(b.mul(slot, particles), i)
                j = b.sext(b.read(table.data, INT, b.offset(edge, 1)), LONG)
                with b.if_then(b.or_(b.icmp_signed("!=", j, i), b.icmp_signed("==", slot, LONG(0)))):
                    add_neighbour(sums, edge, j, first, vector)
            for target, total in enumerate(sums):
                where = b.offset(i, sizes.targets * sizes.channels, target * sizes.channels + first)
                b.write(b.load(total), out.data, where)


@functools.cache
def _kernel(terms: tuple[Term, ...], sizes: Sizes, pairs: int) -> str:
    """Register a kernel and return its name, by which programs in the compilation cache find it again."""
    name = f"eprflow_sum_{hashlib.sha256(repr((terms, sizes, pairs)).encode()).hexdigest()[:16]}"
    native.register(name, 1 + 2 * pairs, functools.partial(_emit, terms, sizes))
    return name


def _on_the_cpu(table: Table, *factors: Array, coupling: Coupling) -> Any:
    suits = table.dtype == "int32" and all(factor.dtype == "float32" for factor in factors)
    if not (suits and native.interface_version()):
        return _anywhere(table, *factors, coupling=coupling)
    weights, values = factors[:2]
    particles, sources, channels = values.shape
    name = _kernel(coupling.terms, Sizes(coupling.targets, weights.shape[-1], sources, channels), len(factors) // 2)
    result = jax.ShapeDtypeStruct((particles, coupling.targets, channels), values.dtype)
    return jax.ffi.ffi_call(name, result)(table, *factors)


def _derivative(primals: Any, tangents: Any, coupling: Coupling) -> Any:
    (table, *factors), changes = primals, []
    for (weights, values), (dw, dv) in zip(_pairs(factors), _pairs(tangents[1:]), strict=True):
        changes += [] if isinstance(dw, ad.Zero) else [dw, values]
        changes += [] if isinstance(dv, ad.Zero) else [weights, dv]
    return _primitive.bind(*primals, coupling=coupling), _primitive.bind(table, *changes, coupling=coupling)


def _transpose(cotangent: Any, table: Table, *factors: Any, coupling: Coupling) -> Any:
    cotangent = ad.instantiate_zeros(cotangent)
    back: list[Any] = [None]  # for the table
    terms = tuple(Term(t.source, t.filter, t.target, t.sign * coupling.parity[t.filter]) for t in coupling.terms)
    for weights, values in _pairs(factors):
        if ad.is_undefined_primal(weights):
            forward = functools.partial(plain_sum, values=values, table=table, coupling=coupling)
            back += [jax.linear_transpose(forward, weights.aval)(cotangent)[0], None]
        elif ad.is_undefined_primal(values):
            back += [None, aggregate(weights, cotangent, table, Coupling(terms, values.aval.shape[1], coupling.parity))]
        else:
            back += [None, None]
    return back


_primitive = native.primitive("aggregate", _anywhere, _on_the_cpu, _result)
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transpose
