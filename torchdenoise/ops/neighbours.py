"""The values in a sliding window, for methods that need more of them than their moments."""

from collections.abc import Callable

import torch
from torch import Tensor

from .borders import extend, extend_image
from .dispatch import is_eager, needs_grad, use_kernels
from .steps import reaches

_LARGEST_NETWORK = 9  # A wider window's sorting network takes too long to compile.


def neighbours(x: Tensor, window: int, spacing: int = 1) -> list[Tensor]:
    """`x` shifted to each place in its window but the centre, with mirrored borders."""
    half = window // 2
    height, width = x.shape[-2:]
    padded = extend_image(x, half * spacing, half * spacing)
    return [
        padded.narrow(-2, i * spacing, height).narrow(-1, j * spacing, width)
        for i in range(window)
        for j in range(window)
        if i != half or j != half
    ]


def patches(x: Tensor, shape: tuple[int, int], stride: int = 1) -> Tensor:
    """A view `(..., h, w, *shape)` of the patches centred on every `stride`-th pixel.

    The grid starts at the first pixel and ends at or beyond the last.
    """
    for dim, side in zip((-2, -1), shape, strict=True):
        x = extend(x, dim, side // 2, side // 2 + (1 - x.shape[dim]) % stride)
    return x.unfold(-2, shape[0], stride).unfold(-2, shape[1], stride)


def map_patches(function: Callable[..., Tensor], view: Tensor, *maps: Tensor, most: int) -> Tensor:
    """Apply `function` to the flattened patches of a view, about `most` values at a time.

    It takes `(..., n)` values and the `(..., 1)` entries of `maps`, and returns `(..., k)`.
    """
    height = view.shape[-4]
    step = max(1, most * height // view.numel()) if is_eager(view) or view.is_meta else height
    columns = [value.expand(view.shape[:-2])[..., None].split(step, -3) for value in maps]
    chunks = zip(view.split(step, -4), *columns, strict=True)
    return torch.cat([function(chunk.flatten(-2), *rest) for chunk, *rest in chunks], -3)


def window_median(x: Tensor, window: int) -> Tensor:
    """The median of each pixel's window, with mirrored borders."""
    if window <= _LARGEST_NETWORK and use_kernels(x) and not needs_grad(x):
        from .kernels import neighbours as kernels

        return kernels.window_median(x, window)
    view = patches(x, (window, window))
    return map_patches(_middle, view, most=2**22)[..., 0]


def _middle(values: Tensor) -> Tensor:
    # Not `median`, which neither ONNX nor CUDA's deterministic mode has.
    largest = values.topk(values.shape[-1] // 2 + 1).values
    return torch.where(largest[..., :1].isnan(), torch.nan, largest[..., -1:])


def mean_difference_within(x: Tensor, limit: Tensor, window: int) -> Tensor:
    """Each pixel less the mean of those in its window that differ from it by less than `limit`."""
    if limit.shape[-2:] == (1, 1) and use_kernels(x, limit) and not needs_grad(x, limit):
        from .kernels import neighbours as kernels

        return kernels.mean_difference_within(x, limit, window)
    total, count = torch.zeros_like(x), torch.ones_like(x)
    for neighbour in neighbours(x, window):
        difference = x - neighbour
        alike = 1 - reaches(difference.abs(), limit)
        total, count = total.addcmul(alike, difference), count + alike
    return total / count
