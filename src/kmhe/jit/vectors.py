"""The one operation that is written in LLVM's vector types, since numba has none and its loops take twice as long."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

WIDTH = 16
_VECTOR_BITS = 256  # Some processors convert wider vectors at half the speed.
_SUMS = 8  # vectors that are summed side by side, so that no addition waits for the one before
_FUSED = ["contract"]
_index = ir.IntType(64)


def combine_rows(rows: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """out[:WIDTH] = Σ_i factors[i]·rows[i] in the precision of the factors, as far as `out` reaches.

    The rows have WIDTH entries. Compiled code gets the same from `_combine_rows`.
    """
    out[:WIDTH] = (factors @ rows[: len(factors)])[: len(out)]


@type_callable(combine_rows)
def _signature(_: Any) -> Any:
    return lambda rows, factors, out: types.none if rows.layout == factors.layout == out.layout == "C" else None


@lower_builtin(combine_rows, types.Array, types.Array, types.Array)
def _combine_rows(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    rows, factors, out = (
        context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args, arguments, strict=True)
    )
    lanes = _VECTOR_BITS // signature.args[1].dtype.bitwidth
    stored, summed, written = (ir.VectorType(context.get_data_type(kind.dtype), lanes) for kind in signature.args)
    pieces = WIDTH // lanes  # of one row
    sums = [[cgutils.alloca_once_value(builder, summed(None)) for _ in range(pieces)] for _ in range(_SUMS // pieces)]

    def pieces_at(pointer: ir.Value, kind: ir.VectorType) -> list[ir.Value]:
        return [builder.gep(builder.bitcast(pointer, kind.as_pointer()), [_index(i)]) for i in range(pieces)]

    def add_row(i: ir.Value, totals: list[ir.Value]) -> None:
        factor = _repeated(builder, builder.load(builder.gep(factors.data, [i])), summed)
        row = builder.gep(rows.data, [builder.mul(i, _index(WIDTH))])
        for piece, total in zip(pieces_at(row, stored), totals, strict=True):
            product = builder.fmul(_converted(builder, builder.load(piece, align=1), summed), factor, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)

    in_groups = builder.sub(factors.nitems, builder.urem(factors.nitems, _index(len(sums))))
    with cgutils.for_range_slice(builder, _index(0), in_groups, _index(len(sums))) as (first, _):
        for offset, totals in enumerate(sums):
            add_row(builder.add(first, _index(offset)), totals)
    with cgutils.for_range_slice(builder, in_groups, factors.nitems, _index(1)) as (i, _):
        add_row(i, sums[0])

    is_short = builder.icmp_signed("<", out.nitems, _index(WIDTH))
    spare = cgutils.alloca_once(builder, written.element, size=WIDTH)
    target = builder.select(is_short, spare, out.data)
    for piece, parts in zip(pieces_at(target, written), zip(*sums, strict=True), strict=True):
        builder.store(_converted(builder, reduce(builder.fadd, map(builder.load, parts)), written), piece, align=1)
    with builder.if_then(is_short):
        cgutils.raw_memcpy(builder, out.data, spare, out.nitems, out.itemsize)
    return context.get_dummy_value()


def _repeated(builder: ir.IRBuilder, number: ir.Value, kind: ir.VectorType) -> ir.Value:
    first = builder.insert_element(kind(None), number, _index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))


def _converted(builder: ir.IRBuilder, value: ir.Value, kind: ir.VectorType) -> ir.Value:
    if isinstance(value.type.element, ir.IntType):
        return builder.sitofp(value, kind)
    return value if value.type == kind else builder.fpext(value, kind)
