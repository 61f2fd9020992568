"""The product of a small matrix with rows that may overlap, such as shifted rows of an image."""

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

# The sums of the largest row group fill most registers and keep both multiply units busy.
_BYTES, _GROUPS = (192, (3, 4, 5, 8)) if "+avx512f" in target_cpu().features else (64, (3, 4, 5, 6))


def _emit_group(
    builder: Any, vector: Any, size: int, first: Any, column: Any, n_vectors: int
) -> None:
    """Emit the output rows from `first` to `first + size`, for `n_vectors` vectors of columns."""
    args = builder.function.args
    target, targets, source, sources, matrix, _, terms, _, onto, pitch, biased = args
    intp = first.type
    columns = [builder.add(column, intp(k * LANES)) for k in range(n_vectors)]

    def row(base: Any, offsets: Any, index: Any) -> Any:
        return builder.gep(base, [builder.load(builder.gep(offsets, [index]))])

    def values_of(term: Any) -> list[Any]:
        source_row = row(source, sources, term)
        return [load(builder, vector, source_row, location) for location in columns]

    def weights_of(term: Any) -> list[Any]:
        return [builder.gep(entries, [term]) for entries in rows]

    outputs = [builder.add(first, intp(k)) for k in range(size)]
    rows = [builder.gep(matrix, [builder.mul(output, pitch)]) for output in outputs]
    has_bias = builder.trunc(biased, ir.IntType(1))
    biases = [builder.load(entry) for entry in weights_of(builder.mul(terms, biased))]
    starts = [splat(builder, builder.select(has_bias, bias, bias.type(0))) for bias in biases]
    sums = emit_sums(builder, terms, starts, values_of, weights_of, n_vectors)
    locations = list(product([row(target, targets, output) for output in outputs], columns))
    with builder.if_else(onto) as cases:
        for case, accumulate in zip(cases, (True, False), strict=True):
            with case:
                for total, location in zip(sums, locations, strict=True):
                    total = (
                        builder.fadd(total, load(builder, vector, *location))
                        if accumulate
                        else total
                    )
                    store(builder, total, *location)


def _emit_columns(builder: Any, vector: Any, column: Any, n_vectors: int) -> None:
    """Emit all output rows, in the largest groups that do not leave a remainder of one or two."""
    outputs, before = builder.function.args[5], builder.block
    intp, choice, done = outputs.type, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(choice)
    builder.position_at_end(choice)
    first, size = builder.phi(intp), intp(1)
    first.add_incoming(intp(0), before)
    remaining = builder.sub(outputs, first)
    for rows in _GROUPS:
        tests = ("==", rows), (">", rows + 2)
        fits = [builder.icmp_signed(relation, remaining, intp(n)) for relation, n in tests]
        size = builder.select(builder.or_(*fits), intp(rows), size)
    has_rows = builder.icmp_signed(">", remaining, intp(0))
    switch = builder.switch(builder.select(has_rows, size, remaining), done)
    for rows in (1, *_GROUPS):
        builder.position_at_end(builder.append_basic_block())
        switch.add_case(intp(rows), builder.block)
        _emit_group(builder, vector, rows, first, column, n_vectors)
        first.add_incoming(builder.add(first, intp(rows)), builder.block)
        builder.branch(choice)
    builder.position_at_end(done)


def _emit_product(vector: Any, itemsize: int, builder: Any) -> None:
    width = builder.function.args[7]
    intp, block_width = width.type, max(1, _BYTES // itemsize // LANES) * LANES
    remainder = builder.urem(builder.trunc(width, ir.IntType(32)), ir.IntType(32)(block_width))
    done = builder.sub(width, builder.zext(remainder, intp))
    with cgutils.for_range_slice(builder, intp(0), done, intp(block_width)) as (column, _):
        _emit_columns(builder, vector, column, block_width // LANES)
    with cgutils.for_range_slice(builder, done, width, intp(LANES)) as (column, _):
        last = builder.sub(width, intp(LANES))
        column = builder.select(builder.icmp_signed("<", column, last), column, last)
        _emit_columns(builder, vector, column, 1)


def _product(biased: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        dtype = signature.args[0].dtype
        matrix = context.make_array(signature.args[4])(context, builder, args[4])
        outputs, columns = cgutils.unpack_tuple(builder, matrix.shape)
        intp, itemsize = columns.type, dtype.bitwidth // 8
        pitch = builder.udiv(builder.extract_value(matrix.strides, 0), intp(itemsize))
        terms = builder.sub(columns, intp(int(biased)))
        pointers = [
            context.make_array(arg_type)(context, builder, arg).data
            if isinstance(arg_type, types.Array)
            else arg
            for arg_type, arg in zip(signature.args[:4], args, strict=False)
        ]
        values = *pointers, matrix.data, outputs, terms, *args[5:], pitch, intp(int(biased))
        emit = partial(_emit_product, ir.VectorType(context.get_data_type(dtype), LANES), itemsize)
        call_shared(builder, f"product_{dtype}", values, emit)
        return context.get_dummy_value()

    def infer_types(
        _: Any,
        target: Any,
        targets: Any,
        source: Any,
        sources: Any,
        matrix: Any,
        width: Any,
        onto: Any,
    ) -> Any:
        operands = target, targets, source, sources, matrix
        return types.void(*operands, types.intp, types.boolean), generate

    return intrinsic(infer_types)


matrix_rows = _product(biased=False)
"""target[targets[i] + j] = Σₖ matrix[i, k]·source[sources[k] + j], for j < width.

The first four arguments are arrays or pointers; `targets` and `sources` hold offsets in elements.
The rows of the matrix must be contiguous. `width` must be at least `LANES`. If `onto` is true, the
result is added to the target, and `width` must be a multiple of `LANES`.
"""
affine_rows = _product(biased=True)
"""Like `matrix_rows`, but the last column of the matrix holds a bias for each output row."""
