"""The CPU's kernel for `aggregate`, written out for each list of terms.

Unlike XLA's own loops, it skips the padding of the neighbour table, and keeps a particle's sums in registers.
"""

import functools
import hashlib
from typing import Any, NamedTuple

from llvmlite import ir

from eprflow.models import native
from eprflow.models.native import FLOAT, INT, LONG, Buffer, Builder


class Term(NamedTuple):
    """Row `target` of the result gains `sign` × a `filter` × the neighbour's row `source`."""

    target: int
    filter: int
    source: int
    sign: int


class Sizes(NamedTuple):
    targets: int
    filters: int
    sources: int
    channels: int


def _emit(terms: tuple[Term, ...], sizes: Sizes, b: Builder, table: Buffer, *buffers: Buffer) -> None:
    """The `buffers` are weights and values in turn, whose sums are added up, and last the result."""
    (*factors, out), registers = buffers, native.registers()
    slots, particles = (b.size(table, axis) for axis in (0, 1))
    at_once = registers.lanes * max(registers.for_sums // sizes.targets, 1)

    def add_neighbour(sums: list[Any], edge: Any, j: Any, first: int, vector: Any) -> None:
        for weights, values in zip(factors[::2], factors[1::2], strict=True):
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
def kernel(terms: tuple[Term, ...], sizes: Sizes, pairs: int) -> str:
    """Its name for XLA, by which programs in the compilation cache find it again."""
    name = f"eprflow_sum_{hashlib.sha256(repr((terms, sizes, pairs)).encode()).hexdigest()[:16]}"
    native.register(name, 1 + 2 * pairs, functools.partial(_emit, terms, sizes))
    return name
