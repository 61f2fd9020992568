"""Undecimated banks of small 2-D filters, with coefficients grouped in blocks of 2×2.

The four coefficients of a block come from one patch of the image, so a whole bank is a single
strided convolution, and what a block shares broadcasts over them. An image of even size H×W,
mirrored, has H/2 + P//2 by W/2 + P//2 blocks for filters of odd size P.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.seam import needs_grad, on_cpu, primitive
from ...ops.borders import surround
from ...ops.convolution import convolve

_NARROWEST = 16  # The kernels take this many columns at a time.


def _is_wide(image: Tensor, *_: object) -> bool:
    return image.shape[-1] >= _NARROWEST


@primitive(when=_is_wide, backward="kernel")
def band_energies(image: Tensor, guide: Tensor | None, filters: Tensor) -> tuple[Tensor, ...]:
    """Each block's mean of q² and, with a guide, of g² and q·g, as `(N, B, h, w)`.

    q are the bands of `(N, 1, H, W)` images under `(B, P, P)` filters, and g those of the guide.
    """
    weights = at_each_place(filters / 2)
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
    size, weights = analysis.shape[-1], at_each_place(analysis)
    factors = 1 + torch.stack([a, k], 1).repeat(4, 1)[..., None, None]
    top = _bands(torch.cat([image, noise], 1), weights * factors)
    if guide is not None and following is not None:
        top = top.addcmul(_bands(guide, weights), following[:, None], value=-1)
    removed = top / torch.addcmul(
        (1 + ratio)[:, None], _bands(image, weights).square(), weight[:, None]
    )
    back = at_each_place(synthesis / size**2)
    shrunk = convolve(removed.flatten(1, 2), back, stride=2, padding=size - 1, transposed=True)
    return shrunk + convolve(surround(noise, size - 1), linear_part(analysis, synthesis, k))


def linear_part(analysis: Tensor, synthesis: Tensor, k: Tensor) -> Tensor:
    """What `shrink_bands` does that is linear in the noise, as the weights of one filter."""
    size = analysis.shape[-1]
    mean = analysis.new_full((1, size, size), 1 / size)
    forth, back = torch.cat([analysis * -k[:, None, None], mean]), torch.cat([synthesis, mean])
    return convolve(forth[None], back[None] / size**2, padding=size - 1)


def at_each_place(filters: Tensor) -> Tensor:
    """`(4·B, 1, P + 1, P + 1)`: each filter at each of a block's four places."""
    side = filters.shape[-1] + 1
    shifted = F.pad(filters, (1, 1, 1, 1)).unfold(1, side, 1).unfold(2, side, 1)
    return shifted.permute(1, 2, 0, 3, 4).reshape(-1, 1, side, side)


@on_cpu(lambda bands: bands.square().sum(1))
def _energy(bands: Tensor) -> Tensor:
    if needs_grad(bands):  # A norm has no second derivative at 0.
        return bands.square().sum(1)
    return torch.linalg.vector_norm(bands, dim=1).square()


def _bands(x: Tensor, weights: Tensor) -> Tensor:
    """`(N, 4, B, h, w)`."""
    return convolve(surround(x, weights.shape[-1] - 2), weights, stride=2).unflatten(1, (4, -1))
