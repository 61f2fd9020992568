"""A camera's raw colour mosaic, whose 2×2 cells hold a red, two greens and a blue."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..inputs.images import as_float, from_batch
from ..noise.estimator import sample
from ..ops.borders import corner, extend

_BLOCK = 8
_LEAST_SHARE = 0.04  # Of the finest detail's energy, that the pattern holds.


def is_mosaic(plane: Tensor) -> bool:
    """Whether an `(H, W)` image alternates from pixel to pixel, in step from place to place."""
    if min(plane.shape) < 4 * _BLOCK:
        return False
    x = as_float(sample(plane.detach()[None, None]))[0]
    x = x - x[:, :1, :1]
    x = x / (x.abs().amax() or 1)
    down, across = x.diff(2, 1), x.diff(2, 2)
    rows, columns = (1 - 2 * (torch.arange(side - 2, device=x.device) % 2) for side in plane.shape)
    rows, columns = rows[: x.shape[1] - 2, None], columns[: x.shape[2] - 2]
    shares = []
    for detail in (down * rows, across * columns, down.diff(2, 2) * rows * columns):
        means, energies = (F.avg_pool2d(v, _BLOCK) for v in (detail, detail.square()))
        means = means / energies.sqrt().clamp(min=1e-12)
        # Blocks that share no row or column: banding is in step along one of those alone.
        shares.append(float((means[:, 2:, 2:] * means[:, :-2, :-2]).mean()))
    return max(min(shares[:2]), shares[2]) > _LEAST_SHARE


def as_mosaic(restore: Callable[[Tensor, Any], Tensor], plane: Tensor, sigma: Any) -> Tensor:
    """Restore an `(H, W)` mosaic as two colour images of half its size, one for each green.

    `sigma` is None, or has four axes.
    """
    cells = _cells(as_float(plane))
    steps = (cells - cells.flip(0)).abs().flatten(1).mean(1)
    # The greens lie on the diagonal whose two planes are more alike.
    order = [1, 0, 2, 1, 3, 2] if steps[0] < steps[1] else [0, 1, 3, 0, 2, 3]
    if sigma is not None and sigma.numel() > 1:
        sigma = _cells(sigma[0, 0].expand(plane.shape))[order].unflatten(0, (2, 3))
    first, second = restore(cells[order].unflatten(0, (2, 3)), sigma)
    both = (first + second) / 2
    planes = dict(zip(order[:3] + order[4:5], [both[0], first[1], both[2], second[1]], strict=True))
    whole = F.pixel_shuffle(torch.stack([planes[k] for k in range(4)]), 2)[0]
    return from_batch(corner(whole, tuple(plane.shape)), plane)


def _cells(plane: Tensor) -> Tensor:
    even = extend(plane, tuple((0, side % 2) for side in plane.shape), "reflect")
    return F.pixel_unshuffle(even[None], 2)
