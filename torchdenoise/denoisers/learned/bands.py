"""Undecimated banks of small filters, with coefficients grouped in blocks of 2×2 or 2×2×2.

The coefficients of a block come from one patch of the image, so a whole bank is a single strided
convolution, and what a block shares broadcasts over them. An axis of even length H, mirrored, has
H/2 + P//2 blocks for filters of odd size P. Shapes are given for two axes.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import needs_grad, on_cpu, primitive
from ...ops.axes import over_space
from ...ops.borders import pad_around
from ...ops.convolution import convolve

_NARROWEST = 16  # The kernels take this many columns at a time.


def _is_wide(image: Tensor, *_: object) -> bool:
    return image.shape[-1] >= _NARROWEST


@primitive(when=_is_wide, backward="kernel")
def band_energies(image: Tensor, guide: Tensor | None, filters: Tensor) -> tuple[Tensor, ...]:
    """Each block's mean of q² and, with a guide, of g² and q·g, as `(N, B, h, w)`.

    q are the bands of `(N, 1, H, W)` images under `(B, P, P)` filters, and g those of the guide.
    """
    weights = at_each_place(filters / 2 ** ((filters.ndim - 1) / 2))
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
    following: Tensor | None,
) -> Tensor:
    """The synthesis of ((1 + a)·q + (1 + k)·d − following·g)/(1 + ratio + weight·q²) − k·d.

    q, d and g are the bands of `image`, `noise` and `guide`. The local mean of `noise`, the band
    that the filters lack, is added. `a` and `k` are `(B,)`, and the rest `(N, B, h, w)` maps.
    """
    size, dims, weights = analysis.shape[-1], analysis.ndim - 1, at_each_place(analysis)
    factors = over_space(1 + torch.stack([a, k], 1).repeat(2**dims, 1), dims)
    top = _bands(torch.cat([image, noise], 1), weights * factors)
    if guide is not None and following is not None:
        top = top.addcmul(_bands(guide, weights), following[:, None], value=-1)
    removed = top / torch.addcmul(
        (1 + ratio)[:, None], _bands(image, weights).square(), weight[:, None]
    )
    back = at_each_place(synthesis / size**dims)
    shrunk = convolve(removed.flatten(1, 2), back, stride=2, padding=size - 1, transposed=True)
    return shrunk + convolve(pad_around(noise, size - 1, dims), linear_part(analysis, synthesis, k))


def linear_part(analysis: Tensor, synthesis: Tensor, k: Tensor) -> Tensor:
    """What `shrink_bands` does that is linear in the noise, as the weights of one filter."""
    size, dims = analysis.shape[-1], analysis.ndim - 1
    mean = torch.full_like(analysis[:1], size ** (-dims / 2))
    forth, back = torch.cat([analysis * over_space(-k, dims), mean]), torch.cat([synthesis, mean])
    return convolve(forth[None], back[None] / size**dims, padding=size - 1)


def at_each_place(filters: Tensor) -> Tensor:
    """`(4·B, 1, P + 1, P + 1)`: each filter at each of a block's four places."""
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
    """`(N, 4, B, h, w)`."""
    dims = weights.ndim - 2
    padded = pad_around(x, weights.shape[-1] - 2, dims)
    return convolve(padded, weights, stride=2).unflatten(1, (2**dims, -1))
