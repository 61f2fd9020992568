"""A small matrix times rows that may overlap, as the shifted rows of an image do."""

from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import LANES, splat
from .lanewise import load, store
from .rows import call_shared, emit_sums
from .target import target_cpu

# The sums of the largest group of rows fill most of the registers, and keep both multipliers busy.
_BYTES, _GROUPS = (192, (3, 4, 5, 8)) if "+avx512f" in target_cpu().features else (64, (3, 4, 5, 6))


def _emit_group(builder: Any, vector: Any, size: int, first: Any, column: Any, across: int) -> None:
    """The rows from `first` to `first + size`, for `across` vectors of columns."""
    target, targets, source, sources, matrix, _, terms, _, onto, pitch, biased = (
        builder.function.args
    )
    whole = first.type
    columns = [builder.add(column, whole(k * LANES)) for k in range(across)]

    def row(base: Any, offsets: Any, index: Any) -> Any:
        return builder.gep(base, [builder.load(builder.gep(offsets, [index]))])

    def values_of(term: Any) -> list[Any]:
        own = row(source, sources, term)
        return [load(builder, vector, own, place) for place in columns]

    def weights_of(term: Any) -> list[Any]:
        return [builder.gep(entries, [term]) for entries in rows]

    outputs = [builder.add(first, whole(k)) for k in range(size)]
    rows = [builder.gep(matrix, [builder.mul(output, pitch)]) for output in outputs]
    wanted = builder.trunc(biased, ir.IntType(1))
    biases = [builder.load(entry) for entry in weights_of(builder.mul(terms, biased))]
    starts = [splat(builder, builder.select(wanted, bias, bias.type(0))) for bias in biases]
    sums = emit_sums(builder, terms, starts, values_of, weights_of, across)
    places = list(product([row(target, targets, output) for output in outputs], columns))
    with builder.if_else(onto) as cases:
        for case, adds in zip(cases, (True, False), strict=True):
            with case:
                for total, place in zip(sums, places, strict=True):
                    total = builder.fadd(total, load(builder, vector, *place)) if adds else total
                    store(builder, total, *place)


def _emit_columns(builder: Any, vector: Any, column: Any, across: int) -> None:
    """All rows, in the largest groups that do not leave one or two over."""
    outputs, before = builder.function.args[5], builder.block
    whole, choice, done = outputs.type, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(choice)
    builder.position_at_end(choice)
    first, size = builder.phi(whole), whole(1)
    first.add_incoming(whole(0), before)
    left = builder.sub(outputs, first)
    for rows in _GROUPS:
        fits = [
            builder.icmp_signed(is_, left, whole(n)) for is_, n in (("==", rows), (">", rows + 2))
        ]
        size = builder.select(builder.or_(*fits), whole(rows), size)
    switch = builder.switch(
        builder.select(builder.icmp_signed(">", left, whole(0)), size, left), done
    )
    for rows in (1, *_GROUPS):
        builder.position_at_end(builder.append_basic_block())
        switch.add_case(whole(rows), builder.block)
        _emit_group(builder, vector, rows, first, column, across)
        first.add_incoming(builder.add(first, whole(rows)), builder.block)
        builder.branch(choice)
    builder.position_at_end(done)


def _emit_product(vector: Any, itemsize: int, builder: Any) -> None:
    width = builder.function.args[7]
    whole, wide = width.type, max(1, _BYTES // itemsize // LANES) * LANES
    over = builder.urem(builder.trunc(width, ir.IntType(32)), ir.IntType(32)(wide))
    done = builder.sub(width, builder.zext(over, whole))
    with cgutils.for_range_slice(builder, whole(0), done, whole(wide)) as (column, _):
        _emit_columns(builder, vector, column, wide // LANES)
    with cgutils.for_range_slice(builder, done, width, whole(LANES)) as (column, _):
        last = builder.sub(width, whole(LANES))
        column = builder.select(builder.icmp_signed("<", column, last), column, last)
        _emit_columns(builder, vector, column, 1)


def _product(biased: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = signature.args[0].dtype
        matrix = context.make_array(signature.args[4])(context, builder, args[4])
        outputs, columns = cgutils.unpack_tuple(builder, matrix.shape)
        whole, itemsize = columns.type, dtype.bitwidth // 8
        pitch = builder.udiv(builder.extract_value(matrix.strides, 0), whole(itemsize))
        terms = builder.sub(columns, whole(int(biased)))
        pointers = [
            context.make_array(kind)(context, builder, arg).data
            if isinstance(kind, types.Array)
            else arg
            for kind, arg in zip(signature.args[:4], args, strict=False)
        ]
        values = *pointers, matrix.data, outputs, terms, *args[5:], pitch, whole(int(biased))
        emit = partial(_emit_product, ir.VectorType(context.get_data_type(dtype), LANES), itemsize)
        call_shared(builder, f"product_{dtype}", values, emit)
        return context.get_dummy_value()

    def typed(
        _: Any,
        target: Any,
        targets: Any,
        source: Any,
        sources: Any,
        matrix: Any,
        width: Any,
        onto: Any,
    ) -> Any:
        given = target, targets, source, sources, matrix
        return types.void(*given, types.intp, types.boolean), generate

    return intrinsic(typed)


matrix_rows = _product(biased=False)
"""target[targets[i] + j] = Σₖ matrix[i, k]·source[sources[k] + j], for j < width.

The first four arguments are arrays or pointers; `targets` and `sources` hold offsets in elements.
The matrix's rows are dense. The width is at least `LANES`, and a multiple of that if the result is
to be added `onto` the target.
"""
affine_rows = _product(biased=True)
"""The same, with a last column of biases."""
