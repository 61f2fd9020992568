"""All of Chambolle's steps in one sweep, each just behind the last, so its rows are in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import first, row, spaced
from ..backend.threads import ThreadScratch, launch
from .total_variation import dual_step


def total_variation_residual(y: Tensor, weight: Tensor, iterations: int) -> Tensor:
    result, dims = y.new_zeros(y.shape), y.ndim - 2
    images, weights, results = (
        planes(x if dims == 3 else x.unsqueeze(2), 3) for x in (y, weight.expand_as(y), result)
    )
    # A slice, or for a plane a row, of zeros lies before each component of the dual field.
    lag = images.shape[2] if dims == 3 else 1
    duals = ThreadScratch((dims, lag + images[0, ..., 0].size, images.shape[3]), images.dtype)
    components = tuple([k * duals.shape[1] * duals.shape[2] for k in range(dims)])
    # The last column goes on its own. LLVM 14 fails on a count that it knows to be 1.
    counts = images.shape[3] - 1, 1
    arguments = (
        images,
        weights,
        results,
        iterations,
        lag,
        counts,
        components,
        duals,
        ThreadScratch((2, 3)),
    )
    launch(_sweep, len(images), y.numel() * iterations, *arguments)
    return result


@lanewise
def _stepped(weight: Any, duals: Any, y: Any, removed: Any, *next_ones: Any) -> Any:
    slopes = [(a - y) - (b - removed) for a, b in zip(*next_ones, strict=True)]
    return dual_step(weight, *duals, *slopes)


@lanewise
def _divergence(duals: Any, earlier: Any) -> Any:
    return [sum([a - b for a, b in zip(duals, earlier, strict=True)])]


@bare_kernel
def _sweep(
    start: int,
    stop: int,
    y: np.ndarray,
    weights: np.ndarray,
    removed: np.ndarray,
    iterations: int,
    lag: int,
    counts: tuple[int, int],
    components: tuple[int, ...],
    duals: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Axes count from the last. At an axis's end the next sample is the same, so the slope is 0."""
    _, depth, height, width = y.shape
    ahead, behind, size = row(offsets, 0), row(offsets, 1), duals.shape[1] * width
    behind[0], behind[1], behind[2] = -1, size - width, 2 * size - height * width
    for image in range(start, stop):
        copy(duals.size, (row(duals),), (0,))
        for turn in range(depth * height + lag * (iterations - 1)):
            for line in range(turn, turn - lag * iterations, -lag):
                if not 0 <= line < depth * height:
                    continue
                ahead[1] = width if (line + 1) % height else 0
                ahead[2] = height * width if line < (depth - 1) * height else 0
                for last in range(2):
                    ahead[0], place = 1 - last, line * width + last * (width - 1)
                    own, so_far = row(row(y, image), place), row(row(removed, image), place)
                    field, steps = (
                        spaced(row(row(duals, 0, lag), place), components),
                        first(ahead, components),
                    )
                    known = row(row(weights, image), place), field, own, so_far
                    _stepped(
                        counts[last],
                        field,
                        (*known, spaced(own, steps), spaced(so_far, steps)),
                    )
                here = row(duals, 0, lag + line)
                both = spaced(here, components), spaced(here, first(behind, components))
                _divergence(width, (row(row(removed, image), line * width),), both)
