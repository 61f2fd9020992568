"""Undecimated banks of small 2-D filters, with coefficients grouped in blocks of 2×2.

The four coefficients of a block come from one patch of the image, so a whole bank is a single
matrix product, and what a block shares broadcasts over them. An image of even size H×W, mirrored,
has H/2 + P//2 by W/2 + P//2 blocks for filters of odd size P.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from .borders import extend_image
from .dispatch import needs_grad, use_kernels


class Shrinkage(NamedTuple):
    """For `Bands.shrink`: `(B, P, P)` filters, `(B,)` constants and `(N, B, h, w)` maps."""

    synthesis: Tensor
    a: Tensor
    k: Tensor
    ratio: Tensor
    weight: Tensor
    following: Tensor | None


class Bands(NamedTuple):
    """The bands q of `(N, 1, H, W)` images, and the bands g of their guides, if any.

    `values` holds them as `(N, 4, B, h, w)`. The kernel works them out afresh instead, which is
    quicker than a trip through memory.
    """

    image: Tensor
    filters: Tensor
    guide: Tensor | None
    values: list[Tensor]

    @staticmethod
    def of(image: Tensor, filters: Tensor, guide: Tensor | None) -> tuple["Bands", list[Tensor]]:
        """The bands, and each block's mean of q² and, with a guide, of g² and q·g."""
        images = [image] if guide is None else [image, guide]
        if _fusable(*images, filters):
            from .kernels import block_filters

            return Bands(image, filters, guide, []), block_filters.energies(images, filters)
        values = [_bands(x, filters) for x in images]
        products = [v * v for v in values] + [values[0] * v for v in values[1:]]
        return Bands(image, filters, guide, values), [product.mean(1) for product in products]

    def shrink(self, noisy: Tensor, noise: Tensor, terms: Shrinkage) -> Tensor:
        """The synthesis of ((1 + a)·q + (1 + k)·d − following·g)/(1 + ratio + weight·q²) − k·d.

        d are the bands of `noise`, whose local mean, the band that the filters lack, is added.
        `noisy` is the image plus `noise`.
        """
        synthesis, a, k, ratio, weight, following = terms
        size, (height, width) = synthesis.shape[-1], noise.shape[-2:]
        images = [self.image] if self.guide is None else [self.image, self.guide]
        back = synthesis / size**2
        if not self.values and _fusable(noise, *[term for term in terms if term is not None]):
            from .kernels import block_filters

            return block_filters.shrink(images, noise, self.filters, back, *terms[1:])
        q, *guide = self.values or [_bands(x, self.filters) for x in images]
        # By way of `noisy`, which seldom needs a gradient.
        top = _bands(noisy, self.filters * (1 + k)[:, None, None]).addcmul(
            q, (a - k)[:, None, None]
        )
        if following is not None:
            top = top.addcmul(guide[0], following[:, None], value=-1)
        removed = top / torch.addcmul((1 + ratio)[:, None], q * q, weight[:, None])
        back = _on_patches(back).T
        mean = _on_patches(torch.ones_like(synthesis[:1]) / size**2)
        linear = mean.T @ mean - back @ _on_patches(self.filters * k[:, None, None])
        columns = _product(back, removed.flatten(3).flatten(1, 2)) + _product(
            linear, _patches(noise, size)
        )
        whole = F.fold(columns, (height + 2 * size - 2, width + 2 * size - 2), size + 1, stride=2)
        return whole[..., size - 1 : 1 - size, size - 1 : 1 - size]


def _fusable(image: Tensor, *others: Tensor) -> bool:
    return use_kernels(image, *others) and not needs_grad(image, *others) and image.shape[-1] >= 16


def _on_patches(filters: Tensor) -> Tensor:
    """`(4·B, (P + 1)²)`: each filter at each of a block's four places."""
    placed = [F.pad(filters, (j, 1 - j, i, 1 - i)) for i in (0, 1) for j in (0, 1)]
    return torch.cat(placed).flatten(1)


def _patches(x: Tensor, size: int) -> Tensor:
    return F.unfold(extend_image(x, size - 1, size - 1), size + 1, stride=2)


def _product(matrix: Tensor, columns: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(columns), -1, -1), columns)


def _bands(x: Tensor, filters: Tensor) -> Tensor:
    size = filters.shape[-1]
    blocks = x.shape[-2] // 2 + size // 2, x.shape[-1] // 2 + size // 2
    return _product(_on_patches(filters), _patches(x, size)).reshape(len(x), 4, -1, *blocks)
