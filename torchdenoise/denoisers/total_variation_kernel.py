"""CPU kernel that runs all of Chambolle's iterations in one sweep over the image.

Each iteration runs one row (or slice) behind the previous one, so its data are still in cache.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import first, offset_pointers, row
from ..backend.threads import ThreadScratch, launch
from .total_variation import divergence, dual_step
from .total_variation_gradients_kernel import total_variation_residual_gradients

__all__ = ["total_variation_residual", "total_variation_residual_gradients"]


def total_variation_residual(y: Tensor, weight: Tensor, iterations: int) -> Tensor:
    result, dims = y.new_zeros(y.shape), y.ndim - 2
    images, weights, results = (
        planes(x if dims == 3 else x.unsqueeze(2), 3) for x in (y, weight.expand_as(y), result)
    )
    # Each component of the dual field is preceded by a row of zeros, or a slice for volumes.
    lag = images.shape[2] if dims == 3 else 1
    duals = ThreadScratch((dims, lag + images[0, ..., 0].size, images.shape[3]), images.dtype)
    components = tuple([k * duals.shape[1] * duals.shape[2] for k in range(dims)])
    # The last column is separate. Its count is an argument, as LLVM 14 fails on a constant 1.
    counts = images.shape[3] - 1, 1
    scratch = duals, ThreadScratch((2, 3))
    arguments = images, weights, results, iterations, lag, counts, components, *scratch
    launch(_sweep, len(images), y.numel() * iterations, *arguments)
    return result


@lanewise
def _update_duals(weight: Any, duals: Any, y: Any, residual: Any, *shifted: Any) -> Any:
    slopes = [(a - y) - (b - residual) for a, b in zip(*shifted, strict=True)]
    return dual_step(weight, *duals, *slopes)


_divergence = lanewise(lambda *fields: [divergence(*fields)])


@bare_kernel
def _sweep(
    start: int,
    stop: int,
    y: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    iterations: int,
    lag: int,
    counts: tuple[int, int],
    components: tuple[int, ...],
    duals: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Axes are numbered from the last. The forward difference at the end of an axis is 0."""
    _, depth, height, width = y.shape
    ahead, behind, size = row(offsets, 0), row(offsets, 1), duals.shape[1] * width
    behind[0], behind[1], behind[2] = -1, size - width, 2 * size - height * width
    for image in range(start, stop):
        copy(duals.size, (row(duals),), (0,))
        for front in range(depth * height + lag * (iterations - 1)):
            for line in range(front, front - lag * iterations, -lag):
                if not 0 <= line < depth * height:
                    continue
                ahead[1] = width if (line + 1) % height else 0
                ahead[2] = height * width if line < (depth - 1) * height else 0
                for last in range(2):
                    ahead[0], at = 1 - last, line * width + last * (width - 1)
                    pixels, current = row(row(y, image), at), row(row(residual, image), at)
                    field = offset_pointers(row(row(duals, 0, lag), at), components)
                    steps = first(ahead, components)
                    inputs = row(row(weights, image), at), field, pixels, current
                    shifted = offset_pointers(pixels, steps), offset_pointers(current, steps)
                    _update_duals(counts[last], field, (*inputs, *shifted))
                here = row(duals, 0, lag + line)
                both = (
                    offset_pointers(here, components),
                    offset_pointers(here, first(behind, components)),
                )
                _divergence(width, (row(row(residual, image), line * width),), both)
