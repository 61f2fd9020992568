"""The mixture's steps over every value, a set of values at a time."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, planes, summing_kernel
from ...backend.seam import Gradients
from ...backend.threads import launch

# exp(z) is a short series at z/32, squared five times: unlike a call, that can be vectorised.
_DEPTHS = {4: (17, 7), 8: (37, 17)}  # By a float's bytes: the −z that counts as 0, and the terms.
Exp = tuple[float, tuple[float, ...]]


def expected_moments(quadratics: Tensor, powers: Tensor) -> Tensor:
    result = quadratics.new_empty(quadratics.shape)
    _launch(_moments, quadratics, powers, result)
    return result


def expected_moments_gradients(quadratics: Tensor, powers: Tensor, grad: Tensor) -> Gradients:
    results = quadratics.new_empty(quadratics.shape), powers.new_zeros(powers.shape)
    _launch(_moments_back, quadratics, powers, grad, *results)
    return results


def left_out_density(values: Tensor, shares: Tensor, *components: Tensor) -> Tensor:
    exponents, weights = shares.new_empty(2, *shares.shape)
    rows = (planes(x, 1) for x in (values, *components))
    launch(
        _left_out, len(values), shares.numel(), *rows, *map(planes, (shares, exponents, weights))
    )
    return exponents.exp_().mul_(weights).sum(1)


def _launch(kernel: Callable[..., None], quadratics: Tensor, powers: Tensor, *rest: Tensor) -> None:
    values = planes(powers)
    depth, terms = _DEPTHS[values.itemsize]
    series = tuple(values.dtype.type(32.0**-k / math.factorial(k)) for k in range(terms, -1, -1))
    arguments = planes(quadratics), values, (values.dtype.type(-depth), series), *map(planes, rest)
    launch(kernel, len(values), powers.numel() * 8, *arguments)


@helper
def _fill_shares(
    shares: np.ndarray, spare: np.ndarray, quadratics: np.ndarray, powers: np.ndarray, exp: Exp
) -> None:
    (components, count), (lowest, series) = shares.shape, exp
    zero, one = powers.dtype.type(0), powers.dtype.type(1)
    largest, totals = spare[0], spare[1]
    for k in range(components):
        a, b, c = quadratics[k, 0], quadratics[k, 1], quadratics[k, 2]
        for j in range(count):
            logit = a + b * powers[1, j] + c * powers[2, j]
            shares[k, j] = logit
            largest[j] = logit if k == 0 or logit > largest[j] else largest[j]
    totals[:] = 0
    for k in range(components):
        for j in range(count):
            z, value = shares[k, j] - largest[j], zero
            for term in range(len(series)):
                value = value * z + series[term]
            for _ in range(5):
                value *= value
            shares[k, j] = zero if z < lowest else value
            totals[j] += shares[k, j]
    for j in range(count):
        totals[j] = one / totals[j]
    for k in range(components):
        for j in range(count):
            shares[k, j] *= totals[j]


@summing_kernel
def _moments(
    start: int, stop: int, quadratics: np.ndarray, powers: np.ndarray, exp: Exp, result: np.ndarray
) -> None:
    components, count = quadratics.shape[1], powers.shape[2]
    shares, spare = np.empty((components, count), powers.dtype), np.empty_like(powers[0])
    for row in range(start, stop):
        _fill_shares(shares, spare, quadratics[row], powers[row], exp)
        for k in range(components):
            weight = first = second = powers.dtype.type(0)
            for j in range(count):
                weight += shares[k, j]
                first += shares[k, j] * powers[row, 1, j]
                second += shares[k, j] * powers[row, 2, j]
            result[row, k, 0], result[row, k, 1], result[row, k, 2] = weight, first, second


@summing_kernel
def _moments_back(
    start: int,
    stop: int,
    quadratics: np.ndarray,
    powers: np.ndarray,
    exp: Exp,
    grad: np.ndarray,
    to_quadratics: np.ndarray,
    to_powers: np.ndarray,
) -> None:
    """The first of the powers is the constant 1, and gets no gradient."""
    components, count = quadratics.shape[1], powers.shape[2]
    shares, spare = np.empty((components, count), powers.dtype), np.empty_like(powers[0])
    for row in range(start, stop):
        _fill_shares(shares, spare, quadratics[row], powers[row], exp)
        values, squares, mean = powers[row, 1], powers[row, 2], spare[0]
        mean[:] = 0
        for k in range(components):
            u, v, w = grad[row, k, 0], grad[row, k, 1], grad[row, k, 2]
            for j in range(count):
                mean[j] += shares[k, j] * (u + v * values[j] + w * squares[j])
        for k in range(components):
            u, v, w = grad[row, k, 0], grad[row, k, 1], grad[row, k, 2]
            b, c = quadratics[row, k, 1], quadratics[row, k, 2]
            to_a = to_b = to_c = powers.dtype.type(0)
            for j in range(count):
                to_logit = shares[k, j] * (u + v * values[j] + w * squares[j] - mean[j])
                to_a += to_logit
                to_b += to_logit * values[j]
                to_c += to_logit * squares[j]
                to_powers[row, 1, j] += v * shares[k, j] + b * to_logit
                to_powers[row, 2, j] += w * shares[k, j] + c * to_logit
            to_quadratics[row, k, 0], to_quadratics[row, k, 1] = to_a, to_b
            to_quadratics[row, k, 2] = to_c


@summing_kernel
def _left_out(
    start: int,
    stop: int,
    values: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    precisions: np.ndarray,
    shares: np.ndarray,
    exponents: np.ndarray,
    weights: np.ndarray,
) -> None:
    zero, half, one = values.dtype.type(0), values.dtype.type(0.5), values.dtype.type(1)
    normal = values.dtype.type(1 / (2 * math.pi))
    for row in range(start, stop):
        for k in range(shares.shape[1]):
            count, total, precision = counts[row, k], sums[row, k], precisions[row, k]
            for j in range(shares.shape[2]):
                others = max(count - shares[row, k, j], zero)
                pull = precision / (one + others * precision)
                offset = values[row, j] - pull * (total - shares[row, k, j] * values[row, j])
                sharpness = precision / (one + pull)
                exponents[row, k, j] = -half * offset * offset * sharpness
                weights[row, k, j] = others * np.sqrt(normal * sharpness)
