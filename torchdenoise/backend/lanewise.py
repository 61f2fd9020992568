"""Loops that apply a formula along rows, one vector register at a time."""

from collections.abc import Callable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import LANES, Lanes, builtin, splat

_INT32 = ir.IntType(32)


def first_lanes(builder: Any, count: Any) -> Any:
    """Return a mask that selects the first `count` lanes, for the end of a row."""
    remaining = splat(builder, builder.trunc(count, _INT32))
    return builder.icmp_signed("<", remaining.type(list(range(LANES))), remaining)


def load(builder: Any, vector: Any, row: Any, column: Any, mask: Any = None) -> Any:
    pointer = builder.bitcast(builder.gep(row, [column]), vector.as_pointer())
    if mask is None:
        return builder.load(pointer, align=1)
    operands = pointer, _INT32(1), mask, vector(None)
    return builtin(builder, "llvm.masked.load.{}.p0", vector, operands, vector)


def store(builder: Any, value: Any, row: Any, column: Any, mask: Any = None) -> None:
    pointer = builder.bitcast(builder.gep(row, [column]), value.type.as_pointer())
    if mask is None:
        builder.store(value, pointer, align=1)
    else:
        operands = value, pointer, _INT32(1), mask
        builtin(builder, "llvm.masked.store.{}.p0", ir.VoidType(), operands, value.type)


def along_rows(
    builder: Any,
    formula: Callable[..., Sequence[Lanes]],
    scalar: Any,
    count: Any,
    sources: Sequence[Any],
    targets: Sequence[Any],
    summed: Sequence[bool],
    padded: bool = False,
) -> None:
    """Emit the loop that stores each of the formula's results, or its sum, at its target.

    A source is a pointer to a row, a scalar that applies to the whole row, or a list of sources. If
    `padded` is true, the row length must be a multiple of `LANES`.
    """
    vector = ir.VectorType(scalar, LANES)
    totals = [s and cgutils.alloca_once_value(builder, vector(None)) for s in summed]

    def step(column: Any, mask: Any) -> None:
        def read(source: Any) -> Any:
            if isinstance(source, list):
                return [read(each) for each in source]
            if source.type == scalar:
                return Lanes(builder, splat(builder, source))
            return Lanes(builder, load(builder, vector, source, column, mask))

        results = formula(*map(read, sources))
        for result, row, total in zip(results, targets, totals, strict=True):
            if total:
                addend = result.value
                addend = addend if mask is None else builder.select(mask, addend, vector(None))
                builder.store(builder.fadd(builder.load(total), addend), total)
            else:
                store(builder, result.value, row, column, mask)

    full = builder.and_(count, count.type(-LANES))
    with cgutils.for_range_slice(builder, count.type(0), full, count.type(LANES)) as (column, _):
        step(column, None)
    if not padded:
        with builder.if_then(builder.icmp_signed("<", full, count)):
            step(full, first_lanes(builder, builder.sub(count, full)))
    for row, total in zip(targets, totals, strict=True):
        if total:
            builder.store(_sum_of_lanes(builder, builder.load(total)), row)


def _sum_of_lanes(builder: Any, value: Any) -> Any:
    while half := value.type.count // 2:
        picks = [ir.VectorType(_INT32, half)(list(range(k, k + half))) for k in (0, half)]
        value = builder.fadd(*[builder.shuffle_vector(value, value, pick) for pick in picks])
    return builder.extract_element(value, _INT32(0))


def lanewise(formula: Callable[..., Any], padded: bool = False, sums: int = 0) -> Any:
    """Turn a formula on `Lanes` into a function `(count, targets, sources)` that kernels can call.

    Targets and sources are tuples of row pointers; a source may also be a scalar or a tuple of
    rows. A target may also be a source. The last `sums` targets receive the sum of their result.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = signature.args[1][0].dtype

        def unpack(arg_type: Any, value: Any) -> Any:
            if isinstance(arg_type, types.BaseTuple):
                return list(map(unpack, cast(Any, arg_type), cgutils.unpack_tuple(builder, value)))
            is_row = isinstance(arg_type, types.CPointer)
            return value if is_row else context.cast(builder, value, arg_type, scalar)

        targets, sources = map(unpack, signature.args[1:], args[1:])
        summed = [k >= len(targets) - sums for k in range(len(targets))]
        element = context.get_data_type(scalar)
        along_rows(builder, formula, element, args[0], sources, targets, summed, padded)
        return context.get_dummy_value()

    def infer_types(_: Any, count: Any, targets: Any, sources: Any) -> Any:
        return types.void(types.intp, targets, sources), generate

    return intrinsic(infer_types)


def lanewise_padded(formula: Callable[..., Any]) -> Any:
    """Like `lanewise`, but only for counts that are multiples of `LANES`."""
    return lanewise(formula, padded=True)


copy = lanewise(lambda x: [x])
