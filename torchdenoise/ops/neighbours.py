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

_LARGEST_NETWORK = 125  # Values. A larger window's sorting network takes too long to compile.


def _places(size: Sequence[int], window: Sides, spacing: int = 1) -> list[Any]:
    """Indices that shift an image of `size`, once surrounded, to each place in a window."""
    sides = zip(size, per_axis(window, len(size)), strict=True)
    along = [[slice(k * spacing, k * spacing + side) for k in range(n)] for side, n in sides]
    return [last_axes(place) for place in product(*along)]


def neighbours(x: Tensor, window: Sides, spacing: int = 1, dims: int = 2) -> list[Tensor]:
    """`x` shifted to each place in its window but the centre, with mirrored borders."""
    padded = pad_around(x, [side // 2 * spacing for side in per_axis(window, dims)], dims)
    shifted = [padded[place] for place in _places(x.shape[-dims:], window, spacing)]
    return shifted[: len(shifted) // 2] + shifted[len(shifted) // 2 + 1 :]


def patches(x: Tensor, shape: Sequence[int], stride: int = 1) -> Tensor:
    """A view `(..., h, w, *shape)` of the patches centred on every `stride`-th pixel.

    The grid starts at the first pixel and ends at or beyond the last.
    """
    sides = zip(shape, x.shape[-len(shape) :], strict=True)
    x = extend(x, tuple([(side // 2, side // 2 + (1 - size) % stride) for side, size in sides]))
    for side in shape:
        x = x.unfold(-len(shape), side, stride)
    return x


def map_patches(
    function: Callable[..., Tensor], view: Tensor, *maps: Tensor, most: int, dims: int = 2
) -> Tensor:
    """Apply `function` to the flattened patches of a view, about `most` values at a time.

    It takes `(..., n)` values and the `(..., 1)` entries of `maps`, and returns `(..., k)`.
    """
    # A GPU wants few large steps, and a tracer one.
    most = most if view.is_cpu else max(most, 2**24)
    grid, size = view.shape[:-dims], math.prod(view.shape)
    if not is_eager(view) or size <= most or math.prod(grid) == 1:
        return function(view.flatten(-dims), *[value.expand(grid)[..., None] for value in maps])
    axis = next(axis for axis, side in enumerate(grid) if side > 1)
    step = max(1, most * grid[axis] // size)
    chunks = zip(
        *[v.split(step, axis) for v in (view, *[m.expand(grid) for m in maps])], strict=True
    )
    return torch.cat(
        [map_patches(function, *chunk, most=most, dims=dims) for chunk in chunks], axis
    )


@primitive()
def median_gradient(x: Tensor, window: Sides, dims: int, grad: Tensor) -> Gradients:
    """Each gradient goes to the first pixel of its window that holds the median."""
    margins = tuple([(side // 2, side // 2) for side in per_axis(window, dims)])
    padded, middle = extend(x.detach(), margins), window_median(x.detach(), window, dims)
    spread = grad.new_zeros(padded.shape)
    for place in _places(x.shape[-dims:], window):
        taken = torch.where(padded[place] == middle, grad, 0)
        spread[place].add_(taken)
        grad = grad - taken
    return [fold(spread, margins, "symmetric")]


@primitive(
    when=lambda x, window, dims: math.prod(per_axis(window, dims)) <= _LARGEST_NETWORK,
    backward=median_gradient,
)
def window_median(x: Tensor, window: Sides, dims: int = 2) -> Tensor:
    """The median of each pixel's window, with mirrored borders."""
    return map_patches(_middle, patches(x, per_axis(window, dims)), most=2**22, dims=dims)[..., 0]


def _middle(values: Tensor) -> Tensor:
    # Not `median`, which neither ONNX nor CUDA's deterministic mode has.
    largest = values.topk(values.shape[-1] // 2 + 1).values
    return torch.where(largest[..., :1].isnan(), torch.nan, largest[..., -1:])
