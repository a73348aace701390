"""`combine_rows` in LLVM's vector types. Numba has none, and its loops take twice as long."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from kmhe.jit.overrides.indexing import WORD
from kmhe.jit.vectors import WIDTH, combine_rows

# Both are by the type of the sums. The numbers in a vector: some processors widen more than four at half the speed.
_LANES = {types.float64: 4, types.float32: 16}
# The rows that are summed side by side, so that no addition waits for the one before.
_PARALLEL_ROWS = {types.float64: 2, types.float32: 4}
_FUSED = ["contract"]  # A product and a sum may become one instruction.


@type_callable(combine_rows)
def _signature(_: Any) -> Any:
    return lambda rows, factors, out, chosen: types.none if rows.layout == factors.layout == out.layout == "C" else None


@lower_builtin(combine_rows, types.Array, types.Array, types.Array, types.Any)
def _combine_rows(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
    rows, factors, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
    takes_all = signature.args[3] == types.none
    chosen: Any = None if takes_all else context.make_array(signature.args[3])(context, builder, arguments[3])
    lanes = _LANES[signature.args[1].dtype]
    parallel_rows = _PARALLEL_ROWS[signature.args[1].dtype]
    row_type, sum_type, out_type = (
        ir.VectorType(context.get_data_type(array.dtype), lanes) for array in signature.args[:3]
    )

    def zero_row() -> list[ir.Value]:
        return [cgutils.alloca_once_value(builder, sum_type(None)) for _ in range(WIDTH // lanes)]

    def add_term(term: ir.Value, totals: list[ir.Value]) -> None:
        i = term if takes_all else builder.load(builder.gep(chosen.data, [term]))
        factor = _broadcast(builder, builder.load(builder.gep(factors.data, [i])), sum_type)
        row = builder.gep(rows.data, [builder.mul(i, WORD(WIDTH))])
        for vector, total in zip(_vectors_of_row(builder, row, row_type), totals, strict=True):
            product = builder.fmul(_widen(builder, builder.load(vector, align=1), sum_type), factor, flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)

    # The terms in whole groups, with one row of sums for each member, and then the rest.
    sums = [zero_row() for _ in range(parallel_rows)]
    terms = (factors if takes_all else chosen).nitems
    in_groups = builder.sub(terms, builder.urem(terms, WORD(parallel_rows)))
    with cgutils.for_range_slice(builder, WORD(0), in_groups, WORD(parallel_rows)) as (first, _):
        for offset, totals in enumerate(sums):
            add_term(builder.add(first, WORD(offset)), totals)
    with cgutils.for_range_slice(builder, in_groups, terms, WORD(1)) as (term, _):
        add_term(term, sums[0])

    _store_total(builder, sums, out, out_type)
    return context.get_dummy_value()


def _store_total(builder: ir.IRBuilder, sums: list[list[ir.Value]], out: Any, out_type: ir.VectorType) -> None:
    """Add up the rows of sums. If `out` is shorter than a row, the total goes through a buffer."""
    is_short = builder.icmp_signed("<", out.nitems, WORD(WIDTH))
    buffer = cgutils.alloca_once(builder, out_type.element, size=WIDTH)
    target = builder.select(is_short, buffer, out.data)
    for vector, *parts in zip(_vectors_of_row(builder, target, out_type), *sums, strict=True):
        total = reduce(builder.fadd, map(builder.load, parts))
        builder.store(_widen(builder, total, out_type), vector, align=1)
    with builder.if_then(is_short):
        cgutils.raw_memcpy(builder, out.data, buffer, out.nitems, out.itemsize)


def _vectors_of_row(builder: ir.IRBuilder, row: ir.Value, vector_type: ir.VectorType) -> list[ir.Value]:
    """The addresses of the vectors that make up a row of WIDTH numbers."""
    first = builder.bitcast(row, vector_type.as_pointer())
    return [builder.gep(first, [WORD(i)]) for i in range(WIDTH // vector_type.count)]


def _broadcast(builder: ir.IRBuilder, number: ir.Value, vector_type: ir.VectorType) -> ir.Value:
    first = builder.insert_element(vector_type(None), number, WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector_type.count)(None))


def _widen(builder: ir.IRBuilder, vector: ir.Value, vector_type: ir.VectorType) -> ir.Value:
    if isinstance(vector.type.element, ir.IntType):
        return builder.sitofp(vector, vector_type)
    return vector if vector.type == vector_type else builder.fpext(vector, vector_type)
