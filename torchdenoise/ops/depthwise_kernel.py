"""The depthwise kernel. A channel is laid out as one row, with zeros between its own rows."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.compiling import bare_kernel, planes
from ..backend.dispatch import Gradients
from ..backend.lanewise import copy, lanewise
from ..backend.memory import empty
from ..backend.pointers import address, row
from ..backend.rows import weighted_sums
from ..backend.threads import ThreadScratch, launch


def filter_channels(x: Tensor, affine: Tensor, dilation: int) -> Tensor:
    return _filter(x, affine, dilation, None)[0]


def filter_channels_gradients(x: Tensor, affine: Tensor, dilation: int, grad: Tensor) -> Gradients:
    flipped = F.pad(affine[:, :-1].flip(1), (0, 1))
    grad_x, products = _filter(grad, flipped, dilation, x if affine.requires_grad else None)
    return grad_x, torch.cat([products.sum(0).flip(1), grad.flatten(2).sum((0, 2))[:, None]], 1)


def _filter(x: Tensor, affine: Tensor, step: int, other: Tensor | None) -> tuple[Tensor, Tensor]:
    """Also return the dot products of `other` with `x` at the shift of each tap."""
    dims, result = x.ndim - 2, empty(x, x.shape)
    pitches = np.cumprod([1, *[side + step for side in x.shape[:2:-1]]])[::-1]
    starts = pitches[:-1] @ np.indices(x.shape[2:-1]).reshape(dims - 1, -1)
    shifts = step * pitches @ np.indices((3,) * dims).reshape(dims, -1)
    products = x.new_zeros(*x.shape[:2], len(shifts))
    maps = [planes(v.flatten(2, -2)) for v in (x, x if other is None else other, result)]
    flat = ThreadScratch((3, starts[-1] + x.shape[-1] + shifts[-1]), maps[0].dtype)
    layout = starts, shifts, flat, ThreadScratch((len(shifts) + 1,))
    arguments = *maps, planes(affine, 1), other is not None, planes(products, 1), *layout
    launch(_filter_planes, len(maps[0]), 4 * x.numel(), *arguments)
    return result, products


_three_products = lanewise(lambda x, *others: [x * other for other in others], sums=3)


@bare_kernel
def _filter_planes(
    start: int,
    stop: int,
    x: np.ndarray,
    other: np.ndarray,
    result: np.ndarray,
    affine: np.ndarray,
    wants_products: bool,
    products: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
    flat: np.ndarray,
    sources: np.ndarray,
) -> None:
    width, taps = x.shape[2], len(shifts)
    padded, paired, ones = row(flat, 0), row(flat, 1), row(flat, 2)
    copy(width, (ones,), (1,))
    sources[taps] = address(ones)
    for plane in range(start, stop):
        for line in range(len(starts)):
            copy(width, (row(padded, shifts[taps // 2] + starts[line]),), (row(x, plane, line),))
        for line in range(len(starts)):
            for k in range(taps):
                sources[k] = address(row(padded, starts[line] + shifts[k]))
            target, weights = row(result, plane, line), row(affine, plane % len(affine))
            weighted_sums(target, target, row(sources), weights, 1, taps + 1, width)
        if not wants_products:
            continue
        for line in range(len(starts)):
            copy(width, (row(paired, starts[line]),), (row(other, plane, line),))
        for k in range(0, taps, 3):
            sums = row(products, plane, k), row(products, plane, k + 1), row(products, plane, k + 2)
            rows = row(padded, shifts[k]), row(padded, shifts[k + 1]), row(padded, shifts[k + 2])
            _three_products(starts[len(starts) - 1] + width, sums, (paired, *rows))
