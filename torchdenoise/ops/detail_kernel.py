"""The kernel for the finest diagonal detail, which works one row at a time."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import lanewise
from ..backend.memory import empty
from ..backend.pointers import row
from ..backend.threads import ThreadScratch, launch
from .borders_kernel import sources
from .detail import TAPS, high_pass_axes


def diagonal_detail(x: Tensor, dims: int) -> Tensor:
    images = planes(x)
    height, width = ((size + 3) // 2 for size in x.shape[-2:])
    detail = empty(x, (*x.shape[:-2], height, width))
    rows, columns = (sources(-2, size + 3, size, "symmetric") for size in x.shape[-2:])
    scratch = ThreadScratch((3, len(columns)), images.dtype)
    arguments = images, planes(detail), rows, columns, scratch
    launch(_detail, len(images) * height, x.numel(), *arguments)
    return detail if dims == 2 else high_pass_axes(detail, [-3])


@lanewise
def _high_pass(a: Any, b: Any, c: Any, d: Any) -> Any:
    return [((c - b) - (b - a)) * TAPS[0] + ((d - c) - (c - b)) * TAPS[1]]


@bare_kernel
def _detail(
    start: int,
    stop: int,
    x: np.ndarray,
    detail: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lines: np.ndarray,
) -> None:
    (_, height, count), line, even, odd = detail.shape, row(lines, 0), row(lines, 1), row(lines, 2)
    for job in range(start, stop):
        p, at = job // height, row(rows, 2 * (job % height))
        inputs = row(x, p, at[0]), row(x, p, at[1]), row(x, p, at[2]), row(x, p, at[3])
        _high_pass(x.shape[2], (line,), inputs)
        for j in range(count + 1):
            even[j], odd[j] = line[row(columns)[2 * j]], line[row(columns)[2 * j + 1]]
        _high_pass(count, (row(row(detail), job * count),), (even, odd, row(even, 1), row(odd, 1)))
