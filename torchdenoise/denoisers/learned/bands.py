"""Undecimated banks of small filters, with coefficients grouped in blocks of 2×2 or 2×2×2.

The coefficients of a block come from one patch of the image, so a whole bank is a single strided
convolution, and a value per block broadcasts over its coefficients. After mirror padding, an axis
of even length H has H/2 + P//2 blocks for filters of odd size P. Shapes are given for two axes.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import needs_grad, on_cpu, primitive
from ...ops.axes import add_spatial_axes
from ...ops.borders import pad_around
from ...ops.convolution import convolve

_MIN_WIDTH = 16  # The CPU kernels process this many columns at a time.


def _is_wide(image: Tensor, *_: object) -> bool:
    return image.shape[-1] >= _MIN_WIDTH


@primitive(when=_is_wide, backward="kernel")
def band_energies(image: Tensor, guide: Tensor | None, filters: Tensor) -> tuple[Tensor, ...]:
    """Return each block's mean of q² and, with a guide, of g² and q·g, as `(N, B, h, w)`.

    q are the bands of `(N, 1, H, W)` images under `(B, P, P)` filters, and g those of the guide.
    """
    weights = to_block_positions(filters / 2 ** ((filters.ndim - 1) / 2))
    q = _bands(image, weights)
    if guide is None:
        return (_energy(q),)
    g = _bands(guide, weights)
    return _energy(q), _energy(g), (q * g).sum(1)


@primitive(when=_is_wide, backward="kernel")
def shrink_bands(
    image: Tensor,
    noise: Tensor,
    guide: Tensor | None,
    analysis: Tensor,
    synthesis: Tensor,
    a: Tensor,
    k: Tensor,
    ratio: Tensor,
    weight: Tensor,
    guide_gain: Tensor | None,
) -> Tensor:
    """Synthesise ((1 + a)·q + (1 + k)·d − guide_gain·g)/(1 + ratio + weight·q²) − k·d.

    q, d and g are the bands of `image`, `noise` and `guide`. The local mean of `noise`, the band
    that the filters lack, is added. `a` and `k` are `(B,)`, and the rest `(N, B, h, w)` maps.
    """
    size, dims, weights = analysis.shape[-1], analysis.ndim - 1, to_block_positions(analysis)
    factors = add_spatial_axes(1 + torch.stack([a, k], 1).repeat(2**dims, 1), dims)
    numerator = _bands(torch.cat([image, noise], 1), weights * factors)
    if guide is not None and guide_gain is not None:
        numerator = numerator.addcmul(_bands(guide, weights), guide_gain[:, None], value=-1)
    removed = numerator / torch.addcmul(
        (1 + ratio)[:, None], _bands(image, weights).square(), weight[:, None]
    )
    inverse = to_block_positions(synthesis / size**dims)
    shrunk = convolve(removed.flatten(1, 2), inverse, stride=2, padding=size - 1, transposed=True)
    return shrunk + convolve(pad_around(noise, size - 1, dims), linear_part(analysis, synthesis, k))


def linear_part(analysis: Tensor, synthesis: Tensor, k: Tensor) -> Tensor:
    """Return the part of `shrink_bands` that is linear in the noise, as a single filter."""
    size, dims = analysis.shape[-1], analysis.ndim - 1
    mean = torch.full_like(analysis[:1], size ** (-dims / 2))
    first, second = (
        torch.cat([analysis * add_spatial_axes(-k, dims), mean]),
        torch.cat([synthesis, mean]),
    )
    return convolve(first[None], second[None] / size**dims, padding=size - 1)


def to_block_positions(filters: Tensor) -> Tensor:
    """Shift each filter to the four positions of a block, giving `(4·B, 1, P + 1, P + 1)`."""
    side, dims = filters.shape[-1] + 1, filters.ndim - 1
    shifted = F.pad(filters, (1, 1) * dims)
    for dim in range(1, dims + 1):
        shifted = shifted.unfold(dim, side, 1)
    return shifted.movedim(0, dims).reshape(-1, 1, *[side] * dims)


@on_cpu(lambda bands: bands.square().sum(1))
def _energy(bands: Tensor) -> Tensor:
    if needs_grad(bands):  # A norm has no second derivative at 0.
        return bands.square().sum(1)
    return torch.linalg.vector_norm(bands, dim=1).square()


def _bands(x: Tensor, weights: Tensor) -> Tensor:
    """Apply the filter bank, giving `(N, 4, B, h, w)` coefficients."""
    dims = weights.ndim - 2
    padded = pad_around(x, weights.shape[-1] - 2, dims)
    return convolve(padded, weights, stride=2).unflatten(1, (2**dims, -1))
