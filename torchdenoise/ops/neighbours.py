"""The values in a sliding window, for methods that need more of them than their moments."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import Gradients, is_eager, primitive
from .axes import Sides, per_axis
from .borders import extend, fold, last_axes, pad_around

_MAX_NETWORK_SIZE = 125  # The sorting network for more values takes too long to compile.


def _window_slices(size: Sequence[int], window: Sides, spacing: int = 1) -> list[Any]:
    """Return the index into a padded image of `size` for each offset in a window."""
    sides = zip(size, per_axis(window, len(size)), strict=True)
    slices = [[slice(k * spacing, k * spacing + side) for k in range(n)] for side, n in sides]
    return [last_axes(index) for index in product(*slices)]


def neighbours(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> list[Tensor]:
    """Return `x` shifted by each offset in a window except the centre, with symmetric borders."""
    padded = pad_around(x, [side // 2 * spacing for side in per_axis(window, dims)], dims)
    shifted = [padded[index] for index in _window_slices(x.shape[-dims:], window, spacing)]
    return shifted[: len(shifted) // 2] + shifted[len(shifted) // 2 + 1 :]


def patches(x: Tensor, shape: Sequence[int], stride: int = 1) -> Tensor:
    """Return a view `(..., h, w, *shape)` of the patches centred on every `stride`-th pixel.

    The grid starts at the first pixel and ends at or beyond the last.
    """
    sides = zip(shape, x.shape[-len(shape) :], strict=True)
    x = extend(x, tuple([(side // 2, side // 2 + (1 - size) % stride) for side, size in sides]))
    for side in shape:
        x = x.unfold(-len(shape), side, stride)
    return x


def map_patches(
    function: Callable[..., Tensor], view: Tensor, *maps: Tensor, max_values: int, dims: int = 2
) -> Tensor:
    """Apply `function` to the flattened patches of a view, about `max_values` values at a time.

    It takes `(..., n)` values and the `(..., 1)` entries of `maps`, and returns `(..., k)`.
    """
    # A GPU is faster with few large chunks. Under tracing there is only one chunk.
    max_values = max_values if view.is_cpu else max(max_values, 2**24)
    grid, size = view.shape[:-dims], math.prod(view.shape)
    if not is_eager(view) or size <= max_values or math.prod(grid) == 1:
        return function(view.flatten(-dims), *[value.expand(grid)[..., None] for value in maps])
    axis = next(axis for axis, side in enumerate(grid) if side > 1)
    step = max(1, max_values * grid[axis] // size)
    inputs = view, *[value.expand(grid) for value in maps]
    chunks = zip(*[value.split(step, axis) for value in inputs], strict=True)
    results = [map_patches(function, *chunk, max_values=max_values, dims=dims) for chunk in chunks]
    return torch.cat(results, axis)


@primitive()
def median_gradient(x: Tensor, window: Sides, dims: int, grad: Tensor) -> Gradients:
    """Pass each output gradient to the first pixel of its window that equals the median."""
    margins = tuple([(side // 2, side // 2) for side in per_axis(window, dims)])
    padded, medians = extend(x.detach(), margins), window_median(x.detach(), window, dims)
    grad_padded = grad.new_zeros(padded.shape)
    for index in _window_slices(x.shape[-dims:], window):
        routed = torch.where(padded[index] == medians, grad, 0)
        grad_padded[index].add_(routed)
        grad = grad - routed
    return [fold(grad_padded, margins, "symmetric")]


@primitive(
    when=lambda x, window, dims: math.prod(per_axis(window, dims)) <= _MAX_NETWORK_SIZE,
    backward=median_gradient,
)
def window_median(x: Tensor, window: Sides, dims: int = 2) -> Tensor:
    """Return the median of each pixel's window, with symmetric borders."""
    return map_patches(_median, patches(x, per_axis(window, dims)), max_values=2**22, dims=dims)[
        ..., 0
    ]


def _median(values: Tensor) -> Tensor:
    # `torch.median` is not available in ONNX or in CUDA's deterministic mode.
    largest = values.topk(values.shape[-1] // 2 + 1).values
    return torch.where(largest[..., :1].isnan(), torch.nan, largest[..., -1:])
