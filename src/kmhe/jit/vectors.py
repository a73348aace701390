"""The one operation that is written in LLVM's vector types, since numba has none and its loops take twice as long."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from kmhe.jit.indexing import WORD

WIDTH = 16
# By the type of the sums: the numbers in a vector, since some processors widen more than four floats at half the speed;
# and the rows that are summed side by side, so that no addition waits for the one before.
_LANES_AND_ROWS = {types.float64: (4, 2), types.float32: (16, 4)}
_FUSED = ["contract"]


def combine_rows(rows: np.ndarray, factors: np.ndarray, out: np.ndarray, chosen: np.ndarray | None) -> None:
    """out[:WIDTH] = Σ_i factors[i]·rows[i] over all or the chosen i, as far as `out` reaches.

    Rows have WIDTH entries, and sums the factors' precision. Compiled code gets the same from `_combine_rows`.
    """
    terms = np.arange(len(factors)) if chosen is None else chosen
    out[:WIDTH] = (factors[terms] @ rows[terms])[: len(out)]


@type_callable(combine_rows)
def _signature(_: Any) -> Any:
    return lambda rows, factors, out, chosen: types.none if rows.layout == factors.layout == out.layout == "C" else None


@lower_builtin(combine_rows, types.Array, types.Array, types.Array, types.Any)
def _combine_rows(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    rows, factors, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
    takes_all = signature.args[3] == types.none
    chosen: Any = None if takes_all else context.make_array(signature.args[3])(context, builder, arguments[3])
    lanes, at_once = _LANES_AND_ROWS[signature.args[1].dtype]
    stored, summed, written = (ir.VectorType(context.get_data_type(kind.dtype), lanes) for kind in signature.args[:3])
    pieces = WIDTH // lanes  # of one row
    sums = [[cgutils.alloca_once_value(builder, summed(None)) for _ in range(pieces)] for _ in range(at_once)]

    def pieces_at(pointer: ir.Value, kind: ir.VectorType) -> list[ir.Value]:
        return [builder.gep(builder.bitcast(pointer, kind.as_pointer()), [WORD(i)]) for i in range(pieces)]

    def add_term(term: ir.Value, totals: list[ir.Value]) -> None:
        i = term if takes_all else builder.load(builder.gep(chosen.data, [term]))
        factor = _repeated(builder, builder.load(builder.gep(factors.data, [i])), summed)
        row = builder.gep(rows.data, [builder.mul(i, WORD(WIDTH))])
        for piece, total in zip(pieces_at(row, stored), totals, strict=True):
            product = builder.fmul(_converted(builder, builder.load(piece, align=1), summed), factor, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)

    terms = (factors if takes_all else chosen).nitems
    in_groups = builder.sub(terms, builder.urem(terms, WORD(at_once)))
    with cgutils.for_range_slice(builder, WORD(0), in_groups, WORD(at_once)) as (first, _):
        for offset, totals in enumerate(sums):
            add_term(builder.add(first, WORD(offset)), totals)
    with cgutils.for_range_slice(builder, in_groups, terms, WORD(1)) as (term, _):
        add_term(term, sums[0])

    is_short = builder.icmp_signed("<", out.nitems, WORD(WIDTH))
    spare = cgutils.alloca_once(builder, written.element, size=WIDTH)
    target = builder.select(is_short, spare, out.data)
    for piece, parts in zip(pieces_at(target, written), zip(*sums, strict=True), strict=True):
        builder.store(_converted(builder, reduce(builder.fadd, map(builder.load, parts)), written), piece, align=1)
    with builder.if_then(is_short):
        cgutils.raw_memcpy(builder, out.data, spare, out.nitems, out.itemsize)
    return context.get_dummy_value()


def _repeated(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType) -> ir.Value:
    first = builder.insert_element(kind(None), number, WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))


def _converted(builder: ir.IRBuilder, value: ir.Value, kind: ir.VectorType) -> ir.Value:
    if isinstance(value.type.element, ir.IntType):
        return builder.sitofp(value, kind)
    return value if value.type == kind else builder.fpext(value, kind)
