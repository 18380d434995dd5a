"""The CPU's kernel for `product`.

XLA's own is made for large square matrices, and repacks its operands. Ours are tall and a few registers wide.
"""

import functools
from typing import Any

from llvmlite import ir

from eprflow.models import native
from eprflow.models.native import FLOAT, LONG, USUAL, Buffer, Builder

ROWS, COLUMNS = USUAL.for_sums // 2, 2 * USUAL.lanes  # of a tile of the result, which stays in registers
TERMS = 128  # of a long sum are added at a time, so that their operands stay in the cache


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
def kernel(left_over: int, transposed: bool, stacked: bool) -> str:
    """Its name for XLA. One serves all shapes that have these columns `left_over` beyond their whole tiles."""
    name = f"eprflow_product_{left_over}_{transposed:d}" + "_stacked" * stacked
    native.register(name, 2, functools.partial(_emit_for_each if stacked else _emit, left_over, transposed))
    return name
