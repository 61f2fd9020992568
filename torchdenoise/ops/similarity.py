"""Weighted means of each pixel's neighbours, with weights from patch similarity."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import checkpointed, pointwise, primitive
from .axes import Sides, along, per_axis
from .borders import pad_around, region
from .geometry import Size
from .guarded import positive, safe_divisor
from .windows import window_mean

_MAX_EXPONENT = 45.0  # Weights below exp(−45) are negligible, and denormal ones are slow.


def similarity_residual(
    x: Tensor,
    guide: Tensor,
    bandwidth: Tensor,
    allowance: Tensor,
    width: Tensor,
    window: Sides,
    patch: Sides = 1,
    patchwise: bool = False,
) -> Tensor:
    """Return each pixel minus the weighted mean of its window, or 0 where `bandwidth` is 0.

    A pixel at distance r whose patch of `guide` has the mean squared difference d² gets the weight
    exp(−max(0, d²/bandwidth² − allowance) − r²/(2·width²)).
    """
    dims, precision = x.ndim - 2, 1 / positive(safe_divisor(bandwidth.square()))
    penalties = _gaussian_penalties(per_axis(window, dims), width)
    terms = precision, allowance, penalties, per_axis(patch, dims), patchwise
    total, count = nonlocal_sums(x, guide, *terms)
    return _ratio_where_positive(total, count, bandwidth.detach())


@pointwise
def _ratio_where_positive(total: Tensor, count: Tensor, bandwidth: Tensor) -> Tensor:
    return total / count * bandwidth.sign()


def patch_radii(patch: Size, patchwise: bool) -> list[int]:
    """Return the radius, per axis, of the region around two pixels that determines their weight."""
    return [side // 2 * (1 + patchwise) for side in patch]


def _gaussian_penalties(window: Size, width: Tensor) -> Tensor:
    """Return r²/(2·width²) for each offset in a window, where r is the distance from the centre."""
    distances = width.new_zeros(())
    for dim, side in enumerate(window, -len(window)):
        offsets = torch.arange(side, dtype=width.dtype, device=width.device) - side // 2
        distances = distances + along(offsets.square(), dim)
    return distances / (2 * width.square())


def similarity_weight(distance: Any, precision: Any, allowance: Any, penalty: Any) -> Any:
    exponent = (distance * precision - allowance).relu() + penalty
    return torch.exp(-exponent.clamp(max=_MAX_EXPONENT))


_fused_weight = pointwise(similarity_weight)


@primitive(backward="kernel")
def nonlocal_sums(
    x: Tensor,
    guide: Tensor,
    precision: Tensor,
    allowance: Tensor,
    penalties: Tensor,
    patch: Size,
    patchwise: bool,
) -> tuple[Tensor, Tensor]:
    """Sum each pixel's weighted differences from its mirrored window, and sum the weights.

    A weight is the `similarity_weight` of the mean squared difference between patches of `guide`.
    `penalties` has one value per window offset. `patchwise` averages the weights over a patch,
    because each patch then estimates all of its pixels.
    """
    dims, size, radii = len(patch), x.shape[2:], patch_radii(patch, patchwise)
    halves = [side // 2 for side in penalties.shape]
    padded_size = [n + 2 * r for n, r in zip(size, radii, strict=True)]
    pixels = pad_around(x, halves, dims)
    guides = pad_around(guide, list(map(sum, zip(halves, radii, strict=True))), dims)
    if max(precision.shape[2:]) > 1:
        precision = pad_around(precision.expand_as(x), radii, dims)
    total, count, centre = (
        torch.zeros_like(x),
        torch.zeros_like(x),
        region(guides, halves, padded_size),
    )
    for offset in product(*[range(side) for side in penalties.shape[:-1]]):
        pixel_row = region(pixels, [*offset, 0], [*size[:-1], pixels.shape[-1]])
        guide_row = region(guides, [*offset, 0], [*padded_size[:-1], guides.shape[-1]])
        settings = precision, allowance, penalties[offset], patch, patchwise
        sums = _sum_window_row(x, centre, pixel_row, guide_row, *settings)
        total, count = total + sums[0], count + sums[1]
    return total, count


@checkpointed
def _sum_window_row(
    x: Tensor,
    guide: Tensor,
    pixels: Tensor,
    guides: Tensor,
    precision: Tensor,
    allowance: Tensor,
    penalties: Tensor,
    patch: Size,
    patchwise: bool,
) -> tuple[Tensor, Tensor]:
    """Sum the weighted differences, and the weights, over one row of the window."""
    distances = _patch_mean((guide - _stack_shifts(guides, guide)).square(), patch)
    weights = _fused_weight(distances, precision, allowance, penalties.view(-1, *[1] * x.ndim))
    weights = _patch_mean(weights, patch) if patchwise else weights
    weights = region(weights, patch_radii(patch, patchwise), x.shape[2:])
    return (weights * (x - _stack_shifts(pixels, x))).sum(0), weights.sum(0)


def _stack_shifts(rows: Tensor, like: Tensor) -> Tensor:
    count, width = rows.shape[-1] - like.shape[-1] + 1, like.shape[-1]
    return torch.stack([rows.narrow(-1, k, width) for k in range(count)])


def _patch_mean(values: Tensor, patch: Sequence[int]) -> Tensor:
    return values if max(patch) == 1 else window_mean(values, patch, 1, len(patch))
