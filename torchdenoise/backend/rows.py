"""The inner loop of every linear kernel: weighted sums of rows, held in vector registers.

With explicit vector instructions the number of rows can be a run-time value, so one compilation
works for every wavelet and window.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import LANES, splat
from .lanewise import first_lanes, load, store


def emit_sums(
    builder: Any,
    terms: Any,
    starts: Sequence[Any],
    values_of: Callable[[Any], Sequence[Any]],
    weights_of: Callable[[Any], Sequence[Any]],
    n_vectors: int,
) -> list[Any]:
    """Emit a loop over `terms` ≥ 1 terms, with `n_vectors` weighted sums per entry of `starts`."""
    before, loop, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    term = builder.phi(terms.type)
    totals = [[builder.phi(start.type) for _ in range(n_vectors)] for start in starts]
    values, sums = values_of(term), []
    for weight, start, row_totals in zip(weights_of(term), starts, totals, strict=True):
        factor = splat(builder, builder.load(weight))
        for value, total in zip(values, row_totals, strict=True):
            product = builder.fmul(factor, value, flags=["contract"])
            sums.append(builder.fadd(total, product, flags=["contract"]))
            total.add_incoming(start, before)
            total.add_incoming(sums[-1], loop)
    term.add_incoming(terms.type(0), before)
    term.add_incoming(next_term := builder.add(term, terms.type(1)), loop)
    builder.cbranch(builder.icmp_signed("<", next_term, terms), loop, after)
    builder.position_at_end(after)
    return sums


def call_shared(
    builder: Any, name: str, arguments: Sequence[Any], emit: Callable[[Any], None]
) -> None:
    """Call the function that `emit` generates. A kernel has only one copy of it, not unrolled."""
    function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        function.attributes.add("optsize")
        emit(body := ir.IRBuilder(function.append_basic_block()))
        body.ret_void()
    builder.call(function, arguments)


def _emit_rows(builder: Any, scalar: Any, count: int) -> None:
    *targets, sources, weights, _, terms, width = builder.function.args
    intp, vector = width.type, ir.VectorType(scalar, LANES)

    def step(column: Any, n_vectors: int, mask: Any = None) -> None:
        columns = [builder.add(column, intp(k * LANES)) for k in range(n_vectors)]

        def values_of(term: Any) -> list[Any]:
            row = builder.inttoptr(builder.load(builder.gep(sources, [term])), scalar.as_pointer())
            return [load(builder, vector, row, offset, mask) for offset in columns]

        def weights_of(term: Any) -> list[Any]:
            first = builder.gep(weights, [builder.mul(term, intp(count))])
            return [builder.gep(first, [intp(k)]) for k in range(count)]

        zeros = [vector(None)] * count
        sums = iter(emit_sums(builder, terms, zeros, values_of, weights_of, n_vectors))
        for target in targets[:count]:
            for offset in columns:
                store(builder, next(sums), target, offset, mask)

    done = intp(0)
    for n_vectors in (4 // count, 1):
        stride = intp(n_vectors * LANES)
        first, done = done, builder.and_(width, builder.neg(stride))
        with cgutils.for_range_slice(builder, first, done, stride) as (column, _):
            step(column, n_vectors)
    with builder.if_then(builder.icmp_signed("<", done, width)):
        step(done, 1, first_lanes(builder, builder.sub(width, done)))


def _weighted_sums(
    _: Any, first: Any, second: Any, sources: Any, weights: Any, count: Any, terms: Any, width: Any
) -> Any:
    """Compute first[j] = Σₖ weights[k, 0]·sources[k][j] for j < width, over `terms` ≥ 1 terms.

    The first four arguments are pointers; `sources` points to addresses. `count` is the number of
    columns of `weights`, 1 or 2. A second column gives `second` from the same loads.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def emit(body: Any) -> None:
            with body.if_else(
                body.icmp_signed("==", body.function.args[4], args[4].type(1))
            ) as cases:
                for sums, case in enumerate(cases, 1):
                    with case:
                        _emit_rows(body, context.get_data_type(first.dtype), sums)

        call_shared(builder, f"weighted_sums_{first.dtype}", args, emit)
        return context.get_dummy_value()

    return types.void(first, second, sources, weights, *[types.intp] * 3), generate


weighted_sums: Any = intrinsic(_weighted_sums)
