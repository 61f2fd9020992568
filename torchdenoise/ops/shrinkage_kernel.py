"""Soft and garrote thresholding with one threshold a plane, and their gradients.

The loops work in place, which is how the pyramid kernel needs them.
"""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, per_plane, planes, summing_kernel
from ..backend.threads import launch


def clipped(x: Tensor, threshold: Tensor, garrote: bool) -> Tensor:
    removed = empty(x, x.shape).copy_(x.detach())
    rows = planes(removed, 1)
    launch(remove_rows, len(rows), x.numel(), rows, per_plane(threshold, x), garrote)
    return removed


def clipped_gradients(
    x: Tensor, threshold: Tensor, garrote: bool, grad: Tensor
) -> tuple[Tensor, Tensor]:
    to_x = empty(x, x.shape).copy_(grad)
    by_row = x.new_empty((*x.shape[:-1], 1))
    inputs = planes(x, 1), per_plane(threshold, x), garrote
    launch(gradient_rows, by_row.numel(), x.numel(), *inputs, planes(to_x, 1), planes(by_row, 0))
    return to_x, by_row.sum_to_size(threshold.shape)


@kernel
def remove_rows(
    start: int, stop: int, x: np.ndarray, thresholds: np.ndarray, garrote: bool
) -> None:
    height = len(x) // len(thresholds)
    for row in range(start, stop):
        limit = thresholds[row // height]
        if garrote:
            for j in range(x.shape[1]):
                value = x[row, j]
                x[row, j] = limit / value * limit if abs(value) > limit else value
        else:
            for j in range(x.shape[1]):  # Written so that a NaN passes through.
                value = limit if x[row, j] > limit else x[row, j]
                x[row, j] = -limit if value < -limit else value


@summing_kernel
def gradient_rows(
    start: int,
    stop: int,
    x: np.ndarray,
    thresholds: np.ndarray,
    garrote: bool,
    grad: np.ndarray,
    to_threshold: np.ndarray,
) -> None:
    height = len(x) // len(thresholds)
    zero, one = x.dtype.type(0), x.dtype.type(1)
    for row in range(start, stop):
        limit = thresholds[row // height]
        total = zero
        for j in range(x.shape[1]):
            value, incoming = x[row, j], grad[row, j]
            beyond = abs(value) > limit
            share = limit / value if garrote else zero
            slope = share + share if garrote else np.copysign(one, value)
            grad[row, j] = -incoming * share * share if beyond else incoming
            total += incoming * slope if beyond else zero
        to_threshold[row] = total
