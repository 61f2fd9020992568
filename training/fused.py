"""The steps of a shrinkage stage that are slow under autograd, each with its gradient written out.

All take float32 maps laid out as `(features, N, h, w)`, and run on one thread.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

_compiled = numba.njit(fastmath=True, error_model="numpy")
_ONE = np.float32(1)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _rows(*tensors: Tensor) -> list[np.ndarray]:
    return [array.reshape(*array.shape[:-3], -1) for array in _arrays(*tensors)]


@_compiled
def _move_patches(phases: np.ndarray, patches: np.ndarray, side: int, back: bool) -> None:
    for k, n, i in np.ndindex(patches.shape[:3]):
        u, v = divmod(k, side)
        pixels, row = phases[n, 2 * (u % 2) + v % 2, i + u // 2, v // 2 :], patches[k, n, i]
        if back:
            for j in range(len(row)):
                pixels[j] += row[j]
        else:
            for j in range(len(row)):
                row[j] = pixels[j]


class Patches(torch.autograd.Function):
    """`(N, 1, H, W)` to the `(side², N, h, w)` patches at every second pixel."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, side: int) -> Tensor:
        ctx.side = side
        patches = x.new_empty(side**2, len(x), *((size - side) // 2 + 1 for size in x.shape[2:]))
        _move_patches(*_arrays(torch.pixel_unshuffle(x, 2), patches), side, False)
        return patches

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return Fold.apply(grad, ctx.side), None


class Fold(torch.autograd.Function):
    """The adjoint of `Patches`."""

    @staticmethod
    def forward(ctx: Any, patches: Tensor, side: int) -> Tensor:
        ctx.side = side
        _, count, height, width = patches.shape
        phases = patches.new_zeros(count, 4, height - 1 + side // 2, width - 1 + side // 2)
        _move_patches(*_arrays(phases, patches), side, True)
        return torch.pixel_shuffle(phases, 2)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return Patches.apply(grad, ctx.side), None


@_compiled
def _energy(q: np.ndarray, energy: np.ndarray) -> None:
    for b in range(len(energy)):
        for m in range(energy.shape[1]):
            total = q[0, b, m] ** 2 + q[1, b, m] ** 2 + q[2, b, m] ** 2 + q[3, b, m] ** 2
            energy[b, m] = total * np.float32(0.25)


class Energy(torch.autograd.Function):
    """The mean square over each block of `(4, B, N, h, w)` bands, which are passed on."""

    @staticmethod
    def forward(ctx: Any, q: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(q)
        energy = q.new_empty(q.shape[1:])
        _energy(*_rows(q, energy))
        return energy, q.view_as(q)

    @staticmethod
    def backward(ctx: Any, to_energy: Tensor, to_q: Tensor) -> Tensor:
        return to_q.addcmul_(ctx.saved_tensors[0], to_energy, value=0.5)


@_compiled
def _shrink(
    c: np.ndarray, q: np.ndarray, ratio: np.ndarray, weight: np.ndarray, own: np.ndarray
) -> None:
    for b, p in np.ndindex(len(own), 4):
        share = own[b]
        for m in range(c.shape[2]):
            x = q[p, b, m]
            divisor = _ONE + ratio[b, m] * (_ONE + weight[b, m] * x * x)
            c[p, b, m] = (c[p, b, m] + share * x) / divisor


@_compiled
def _shrink_back(
    removed: np.ndarray,
    q: np.ndarray,
    ratio: np.ndarray,
    weight: np.ndarray,
    grad: np.ndarray,
    to_q: np.ndarray,
    to_ratio: np.ndarray,
    to_weight: np.ndarray,
    own: np.ndarray,
    to_own: np.ndarray,
) -> None:
    for b, p in np.ndindex(len(own), 4):
        share, total = own[b], np.float32(0)
        for m in range(q.shape[2]):
            x = q[p, b, m]
            grad[p, b, m] /= _ONE + ratio[b, m] * (_ONE + weight[b, m] * x * x)
            total += grad[p, b, m] * x
        to_own[b] += total
        for m in range(q.shape[2]):
            pull = removed[p, b, m] * ratio[b, m] * weight[b, m] * q[p, b, m]
            to_q[p, b, m] = grad[p, b, m] * (share - pull - pull)
        for m in range(q.shape[2]):
            to_divisor = -grad[p, b, m] * removed[p, b, m]
            to_ratio[b, m] += to_divisor
            to_weight[b, m] += to_divisor * q[p, b, m] ** 2


class Shrink(torch.autograd.Function):
    """(c + own·q)/(1 + ratio·(1 + weight·q²)) for `(4, B, N, h, w)` bands. It uses up c."""

    @staticmethod
    def forward(
        ctx: Any, c: Tensor, q: Tensor, ratio: Tensor, weight: Tensor, own: Tensor
    ) -> Tensor:
        removed = c.detach()
        _shrink(*_rows(removed, q, ratio, weight), *_arrays(own))
        ctx.save_for_backward(removed, q, ratio, weight, own)
        return removed

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        removed, q, ratio, weight, own = ctx.saved_tensors
        grad, to_q, to_own = grad.contiguous(), torch.empty_like(q), torch.zeros_like(own)
        plain, squared = torch.zeros_like(ratio), torch.zeros_like(ratio)
        maps = _rows(removed, q, ratio, weight, grad, to_q, plain, squared)
        _shrink_back(*maps, *_arrays(own, to_own))
        return grad, to_q, plain.addcmul_(squared, weight), squared.mul_(ratio), to_own


@_compiled
def _lay_out(plane: np.ndarray, flat: np.ndarray, margin: int) -> None:
    """Copy `(N, h, w)` maps into one long row, with `margin` zeros between rows and maps."""
    _, height, width = plane.shape
    for n, i in np.ndindex(plane.shape[:2]):
        row = flat[(n * (height + margin) + i + margin) * (width + margin) + margin :]
        for j in range(width):
            row[j] = plane[n, i, j]


@_compiled
def _filter(
    x: np.ndarray, affine: np.ndarray, result: np.ndarray, step: int, other: np.ndarray | None
) -> np.ndarray:
    """Each channel through its 3×3 filter. Also gives x's products with `other` at each shift."""
    channels, count, height, width = x.shape
    pitch = width + step
    length, centre = count * (height + step) * pitch, step * pitch + step
    flat, beside = np.zeros((2, length + 2 * centre), np.float32)
    total, products = np.empty(length, np.float32), np.zeros((channels, 9), np.float32)
    for c in range(channels):
        _lay_out(x[c], flat, step)
        total[:] = affine[c, 9]
        if other is not None:
            _lay_out(other[c], beside, step)
        for u in range(3):
            start = u * step * pitch
            left, middle, right = flat[start:], flat[start + step :], flat[start + 2 * step :]
            first, second, third = affine[c, 3 * u : 3 * u + 3]
            for m in range(length):
                total[m] += first * left[m] + second * middle[m] + third * right[m]
            if other is not None:
                here = beside[centre:]
                a, b, d = np.float32(0), np.float32(0), np.float32(0)
                for m in range(length):
                    a, b, d = a + left[m] * here[m], b + middle[m] * here[m], d + right[m] * here[m]
                products[c, 3 * u], products[c, 3 * u + 1], products[c, 3 * u + 2] = a, b, d
        for n, i in np.ndindex(count, height):
            row = total[(n * (height + step) + i) * pitch :]
            for j in range(width):
                result[c, n, i, j] = row[j]
    return products


class Depthwise(torch.autograd.Function):
    """Each channel through its own 3×3 filter, given with its bias as a row of `affine`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, affine: Tensor, dilation: int) -> Tensor:
        ctx.dilation, result = dilation, x.new_empty(x.shape)
        ctx.save_for_backward(x, affine)
        _filter(*_arrays(x, affine, result), dilation, None)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        x, affine = ctx.saved_tensors
        to_x, turned = x.new_empty(x.shape), torch.nn.functional.pad(affine[:, :9].flip(1), (0, 1))
        products = _filter(*_arrays(grad, turned, to_x), ctx.dilation, *_arrays(x))
        to_bias = grad.flatten(1).sum(1, keepdim=True)
        return to_x, torch.cat([torch.from_numpy(products).flip(1), to_bias], 1), None
