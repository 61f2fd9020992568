"""The mixture's expectation step, a set of values at a time."""

import math

import numpy as np
from torch import Tensor

from ...backend.compiling import planes, summing_kernel
from ...backend.threads import launch

# exp(z) is a short series at z/32, squared five times: unlike a call, that can be vectorised.
_DEPTHS = {4: (17, 7), 8: (37, 17)}  # By a float's bytes: the −z that counts as 0, and the terms.


def expected_moments(quadratics: Tensor, powers: Tensor) -> Tensor:
    result, values = quadratics.new_empty(quadratics.shape), planes(powers)
    depth, terms = _DEPTHS[values.itemsize]
    series = tuple(values.dtype.type(32.0**-k / math.factorial(k)) for k in range(terms, -1, -1))
    arguments = planes(quadratics), values, values.dtype.type(-depth), series, planes(result)
    launch(_moments, len(values), powers.numel() * 8, *arguments)
    return result


@summing_kernel
def _moments(
    start: int,
    stop: int,
    quadratics: np.ndarray,
    powers: np.ndarray,
    lowest: float,
    series: tuple[float, ...],
    result: np.ndarray,
) -> None:
    components, count = quadratics.shape[1], powers.shape[2]
    zero, one = powers.dtype.type(0), powers.dtype.type(1)
    odds = np.empty((components, count), powers.dtype)
    largest, totals = np.empty(count, powers.dtype), np.empty(count, powers.dtype)
    for row in range(start, stop):
        for k in range(components):
            a, b, c = quadratics[row, k, 0], quadratics[row, k, 1], quadratics[row, k, 2]
            for j in range(count):
                logit = a + b * powers[row, 1, j] + c * powers[row, 2, j]
                odds[k, j] = logit
                largest[j] = logit if k == 0 or logit > largest[j] else largest[j]
        totals[:] = 0
        for k in range(components):
            for j in range(count):
                z, value = odds[k, j] - largest[j], zero
                for term in range(len(series)):
                    value = value * z + series[term]
                for _ in range(5):
                    value *= value
                odds[k, j] = zero if z < lowest else value
                totals[j] += odds[k, j]
        for j in range(count):
            totals[j] = one / totals[j]
        for k in range(components):
            weight = first = second = zero
            for j in range(count):
                share = odds[k, j] * totals[j]
                weight += share
                first += share * powers[row, 1, j]
                second += share * powers[row, 2, j]
            result[row, k, 0], result[row, k, 1], result[row, k, 2] = weight, first, second
