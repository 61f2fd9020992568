"""Medians by sorting networks, which have no branches and so run on many pixels at once."""

from functools import cache
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8


@cache
def median_network(count: int) -> list[tuple[int, int]]:
    """Batcher's odd-even merge sort, less the exchanges that cannot reach the middle value."""
    exchanges = []
    if count == 9:  # Sort three triples; take the middle of their top low, middle and bottom high.
        triples = [(k + a, k + b) for k in (0, 3, 6) for a, b in ((1, 2), (0, 1), (1, 2))]
        return [
            *triples,
            (0, 3),
            (3, 6),
            (5, 8),
            (2, 5),
            (4, 7),
            (1, 4),
            (4, 7),
            (2, 4),
            (4, 6),
            (2, 4),
        ]
    for power in range((count - 1).bit_length()):
        run = 2**power
        for gap in (run >> shift for shift in range(power + 1)):
            for first in range(gap % run, count - gap, 2 * gap):
                lows = range(first, min(first + gap, count - gap))
                exchanges += [
                    (i, i + gap) for i in lows if i // (2 * run) == (i + gap) // (2 * run)
                ]
    needed, kept = {count // 2}, []
    for pair in exchanges[::-1]:
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]


def _median_block(_: Any, target: Any, lines: Any, down: Any, across: Any, column: Any) -> Any:
    """target[column:][:LANES] = the medians of the windows of `lines` that start at those columns.

    The lengths of the tuples `down` and `across` are the window's. A NaN in a window gives NaN.
    """
    places = list(product(range(len(down)), range(len(across))))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, rows = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1)
        )
        vector = ir.VectorType(context.get_data_type(target.dtype), LANES)
        whole, pitch = args[4].type, builder.extract_value(rows.shape, 1)

        def at(array: Any, row: int, shift: int) -> Any:
            place = builder.add(builder.mul(pitch, whole(row)), builder.add(args[4], whole(shift)))
            return builder.bitcast(builder.gep(array.data, [place]), vector.as_pointer())

        values = [builder.load(at(rows, i, j), align=1) for i, j in places]
        spoiled = builder.fcmp_unordered("uno", values[0], values[0])
        for a, b in zip(values[1::2], values[2::2], strict=True):
            spoiled = builder.or_(spoiled, builder.fcmp_unordered("uno", a, b))
        for lower, upper in median_network(len(places)):
            a, b = values[lower], values[upper]
            values[lower] = builder.select(builder.fcmp_ordered("<", a, b), a, b)
            values[upper] = builder.select(builder.fcmp_ordered(">", a, b), a, b)
        nan = ir.Constant(vector, [float("nan")] * LANES)
        builder.store(
            builder.select(spoiled, nan, values[len(places) // 2]), at(row, 0, 0), align=1
        )
        return context.get_dummy_value()

    return types.void(target, lines, down, across, types.intp), generate


median_block: Any = intrinsic(_median_block)
