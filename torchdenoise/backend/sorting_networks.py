"""Medians by sorting networks, which have no branches and so run on many pixels at once."""

from collections.abc import Sequence
from functools import cache, reduce
from operator import or_

from .lanes import Lanes


@cache
def median_network(count: int) -> list[tuple[int, int]]:
    """Return the exchanges of Batcher's odd-even merge sort that can affect the middle value."""
    exchanges = []
    if count == 9:  # Sort 3 triples, then take median(max of lows, median of mids, min of highs).
        triples = [(k + a, k + b) for k in (0, 3, 6) for a, b in ((1, 2), (0, 1), (1, 2))]
        extremes, middles = [(0, 3), (3, 6), (5, 8), (2, 5)], [(4, 7), (1, 4), (4, 7)]
        return [*triples, *extremes, *middles, (2, 4), (4, 6), (2, 4)]
    for power in range((count - 1).bit_length()):
        run = 2**power
        for gap in (run >> shift for shift in range(power + 1)):
            for first in range(gap % run, count - gap, 2 * gap):
                lows = range(first, min(first + gap, count - gap))
                merged = 2 * run
                exchanges += [(i, i + gap) for i in lows if i // merged == (i + gap) // merged]
    needed, kept = {count // 2}, []
    for pair in exchanges[::-1]:
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]


def median(values: Sequence[Lanes]) -> Lanes:
    """Return the median of an odd number of values, or NaN if any of them is NaN."""
    has_nan, values = reduce(or_, [value.isnan() for value in values]), list(values)
    for lower, upper in median_network(len(values)):
        a, b = values[lower], values[upper]
        values[lower], values[upper] = (a < b).choose(a, b), (a > b).choose(a, b)
    return has_nan.choose(float("nan"), values[len(values) // 2])
