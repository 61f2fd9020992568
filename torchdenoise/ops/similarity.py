"""Weighing each pixel's neighbours by how alike the patches around the two are."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import pointwise, primitive, recomputed
from .axes import Sides, along, per_axis
from .borders import pad_around, region
from .geometry import Size
from .guarded import positive, safe_divisor
from .windows import window_mean

_LEAST = 45.0  # Weights stop at exp(−45): smaller ones add nothing, and denormal ones are slow.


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
    """Each pixel less the weighted mean of its window; 0 where the `bandwidth` is 0.

    A pixel at distance r whose patch of `guide` has the mean squared difference d² gets the weight
    exp(−max(0, d²/bandwidth² − allowance) − r²/(2·width²)).
    """
    dims, precision = x.ndim - 2, 1 / positive(safe_divisor(bandwidth.square()))
    penalties = _gaussian_penalties(per_axis(window, dims), width)
    terms = precision, allowance, penalties, per_axis(patch, dims), patchwise
    return nonlocal_residual(x, guide, *terms) * bandwidth.detach().sign()


def patch_radii(patch: Size, patchwise: bool) -> list[int]:
    """How far along each axis a weight looks around its two pixels."""
    return [side // 2 * (1 + patchwise) for side in patch]


def _gaussian_penalties(window: Size, width: Tensor) -> Tensor:
    """r²/(2·width²) for each place in a window, at the distance r from its centre."""
    distances = width.new_zeros(())
    for dim, side in enumerate(window, -len(window)):
        offsets = torch.arange(side, dtype=width.dtype, device=width.device) - side // 2
        distances = distances + along(offsets.square(), dim)
    return distances / (2 * width.square())


def similarity_weight(distance: Any, precision: Any, allowance: Any, penalty: Any) -> Any:
    return torch.exp(-((distance * precision - allowance).relu() + penalty).clamp(max=_LEAST))


_likeness = pointwise(similarity_weight)


@primitive()
def nonlocal_residual(
    x: Tensor,
    guide: Tensor,
    precision: Tensor,
    allowance: Tensor,
    penalties: Tensor,
    patch: Size,
    patchwise: bool,
) -> Tensor:
    """Each pixel of `(N, C, ...)` images less the weighted mean of its mirrored window.

    A weight is the `similarity_weight` of the mean squared difference between patches of `guide`.
    `penalties` has one for each place in the window. `patchwise` averages the weights over a patch,
    as each patch then estimates all of its pixels.
    """
    dims, size, reach = len(patch), x.shape[2:], patch_radii(patch, patchwise)
    halves, wide = (
        [side // 2 for side in penalties.shape],
        [n + 2 * r for n, r in zip(size, reach, strict=True)],
    )
    pixels, guides = (
        pad_around(x, halves, dims),
        pad_around(guide, list(map(sum, zip(halves, reach, strict=True))), dims),
    )
    precision = (
        pad_around(precision.expand_as(x), reach, dims)
        if max(precision.shape[2:]) > 1
        else precision
    )
    total, count, own = torch.zeros_like(x), torch.zeros_like(x), region(guides, halves, wide)
    for place in product(*[range(side) for side in penalties.shape[:-1]]):
        own_row, guide_row = [
            region(v, [*place, 0], [*n[:-1], v.shape[-1]])
            for v, n in ((pixels, size), (guides, wide))
        ]
        sums = _along_row(
            x, own, own_row, guide_row, precision, allowance, penalties[place], patch, patchwise
        )
        total, count = total + sums[0], count + sums[1]
    return total / count


@recomputed
def _along_row(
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
    """The weighted differences, and the weights, summed over one row of the window."""
    distances = _over_patch((guide - _shifted(guides, guide)).square(), patch)
    weights = _likeness(distances, precision, allowance, penalties.view(-1, *[1] * x.ndim))
    weights = _over_patch(weights, patch) if patchwise else weights
    weights = region(weights, patch_radii(patch, patchwise), x.shape[2:])
    return (weights * (x - _shifted(pixels, x))).sum(0), weights.sum(0)


def _shifted(rows: Tensor, like: Tensor) -> Tensor:
    count, width = rows.shape[-1] - like.shape[-1] + 1, like.shape[-1]
    return torch.stack([rows.narrow(-1, k, width) for k in range(count)])


def _over_patch(values: Tensor, patch: Sequence[int]) -> Tensor:
    return values if max(patch) == 1 else window_mean(values, patch, 1, len(patch))
