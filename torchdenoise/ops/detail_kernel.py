"""The finest diagonal detail, a row at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, helper, kernel, planes
from ..backend.threads import launch
from .borders_kernel import sources
from .detail import TAPS, high_passed


def diagonal_detail(x: Tensor, dims: int) -> Tensor:
    images = planes(x)
    height, width = ((size + 3) // 2 for size in x.shape[-2:])
    detail = empty(x, (*x.shape[:-2], height, width))
    rows, columns = (sources(-2, size + 3, size, "symmetric") for size in x.shape[-2:])
    arguments = images, planes(detail), rows, columns, *np.array(TAPS, images.dtype)
    launch(_detail, len(images) * height, x.numel(), *arguments)
    return detail if dims == 2 else high_passed(detail, [-3])


@helper
def _high_pass(a: float, b: float, c: float, d: float, near: float, far: float) -> float:
    return ((c - b) - (b - a)) * near + ((d - c) - (c - b)) * far


@kernel
def _detail(
    start: int,
    stop: int,
    x: np.ndarray,
    detail: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    near: float,
    far: float,
) -> None:
    width = x.shape[2]
    line = np.empty(len(columns), x.dtype)
    for job in range(start, stop):
        p, i = divmod(job, detail.shape[1])
        a, b, c, d = rows[2 * i], rows[2 * i + 1], rows[2 * i + 2], rows[2 * i + 3]
        for j in range(width):
            line[j + 2] = _high_pass(x[p, a, j], x[p, b, j], x[p, c, j], x[p, d, j], near, far)
        for j in (0, 1, width + 2, width + 3, width + 4):
            line[j] = line[2 + columns[j]]
        for j in range(detail.shape[2]):
            e, f = line[np.uintp(2 * j)], line[np.uintp(2 * j + 1)]
            g, h = line[np.uintp(2 * j + 2)], line[np.uintp(2 * j + 3)]
            detail[p, i, j] = _high_pass(e, f, g, h, near, far)
