"""Plane statistics. Medians use NumPy's vectorised selection, which beats a compiled loop."""

import numpy as np
import torch
from torch import Tensor

from .runtime import planes, summing_kernel
from .threads import launch


def mean_square(x: Tensor) -> Tensor:
    images = planes(x)
    result = x.new_empty((*x.shape[:-2], 1, 1))
    launch(plane_mean_squares, len(images), x.numel() // 4, images, planes(result, 0))
    return result


@summing_kernel
def plane_mean_squares(start: int, stop: int, x: np.ndarray, result: np.ndarray) -> None:
    _, height, width = x.shape
    for plane in range(start, stop):
        total = 0.0
        for i in range(height):
            row = x.dtype.type(0)
            for j in range(width):
                row += x[plane, i, j] * x[plane, i, j]
            total += row
        result[plane] = total / (height * width)


def _middle_ranks(values: np.ndarray, skip_zeros: bool) -> tuple[int, int]:
    span = len(values) + (int(np.count_nonzero(values == 0)) if skip_zeros else 0)
    return (span - 1) // 2, min(span // 2, len(values) - 1)


def median(values: Tensor, skip_zeros: bool) -> Tensor:
    rows = planes(values, 1)
    result = values.new_empty((*values.shape[:-1], 1))
    medians = planes(result, 0)

    def select(start: int, stop: int) -> None:
        for index in range(start, stop):
            lower, upper = _middle_ranks(rows[index], skip_zeros)
            parted = np.partition(rows[index], upper)
            below = parted[upper] if lower == upper else parted[:upper].max()
            medians[index] = below / 2 + parted[upper] / 2

    launch(select, len(rows), values.numel() // 4)
    return result


def middle_positions(values: Tensor, skip_zeros: bool) -> Tensor:
    """Where along the last axis the two middle values lie."""
    positions = []
    for row in planes(values, 1):
        ranks = list(_middle_ranks(row, skip_zeros))
        positions.append(np.argpartition(row, ranks)[ranks])
    return torch.from_numpy(np.stack(positions)).reshape(*values.shape[:-1], 2)
