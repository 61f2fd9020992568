"""The steps of a shrinkage stage that are slow under autograd, with explicit backward passes.

All take float32 maps laid out as `(features, N, h, w)`, or with a depth axis too, and run on one
thread.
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


def _rows(count: int, *tensors: Tensor) -> list[np.ndarray]:
    """Convert to arrays, with the last `count` axes flattened into one."""
    return [array.reshape(*array.shape[:-count], -1) for array in _arrays(*tensors)]


def _volumes(*tensors: Tensor) -> list[np.ndarray]:
    """Convert to arrays, treating a plane as a volume of one slice."""
    return [array[:, :, None] if array.ndim == 4 else array for array in _arrays(*tensors)]


@_compiled
def _move_patches(x: np.ndarray, patches: np.ndarray, side: int, back: bool) -> None:
    for k, n, z, i in np.ndindex(patches.shape[:4]):
        t, u, v = k // side**2, k // side % side, k % side
        pixels, row = x[n, 0, 2 * z + t, 2 * i + u, v:], patches[k, n, z, i]
        if back:
            for j in range(len(row)):
                pixels[np.uintp(2 * j)] += row[j]
        else:
            for j in range(len(row)):
                row[j] = pixels[np.uintp(2 * j)]


class Patches(torch.autograd.Function):
    """Extracts the `(side², N, h, w)` patches at every second pixel of `(N, 1, H, W)` images."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, side: int) -> Tensor:
        ctx.side, blocks = side, [(size - side) // 2 + 1 for size in x.shape[2:]]
        patches = x.new_empty(side ** len(blocks), len(x), *blocks)
        _move_patches(*_volumes(x, patches), side, False)
        return patches

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return Fold.apply(grad, ctx.side), None


class Fold(torch.autograd.Function):
    """The adjoint of `Patches`."""

    @staticmethod
    def forward(ctx: Any, patches: Tensor, side: int) -> Tensor:
        ctx.side = side
        x = patches.new_zeros(patches.shape[1], 1, *(2 * n - 2 + side for n in patches.shape[2:]))
        _move_patches(*_volumes(x, patches), side, True)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return Patches.apply(grad, ctx.side), None


@_compiled
def _energy(q: np.ndarray, energy: np.ndarray) -> None:
    factor = np.float32(1 / len(q))
    for b, p in np.ndindex(len(energy), len(q)):
        for m in range(energy.shape[1]):
            energy[b, m] += factor * q[p, b, m] ** 2


class Energy(torch.autograd.Function):
    """Returns the mean square of each block of `(4, B, N, h, w)` bands, and the bands unchanged."""

    @staticmethod
    def forward(ctx: Any, q: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(q)
        energy = q.new_zeros(q.shape[1:])
        _energy(*_rows(q.ndim - 2, q, energy))
        return energy, q.view_as(q)

    @staticmethod
    def backward(ctx: Any, grad_energy: Tensor, grad_q: Tensor) -> Tensor:
        return grad_q.addcmul_(ctx.saved_tensors[0], grad_energy, value=2 / len(grad_q))


@_compiled
def _shrink(
    c: np.ndarray, q: np.ndarray, ratio: np.ndarray, weight: np.ndarray, own: np.ndarray
) -> None:
    for b, p in np.ndindex(len(own), len(q)):
        factor = own[b]
        for m in range(c.shape[2]):
            x = q[p, b, m]
            divisor = _ONE + ratio[b, m] * (_ONE + weight[b, m] * x * x)
            c[p, b, m] = (c[p, b, m] + factor * x) / divisor


@_compiled
def _shrink_back(
    removed: np.ndarray,
    q: np.ndarray,
    ratio: np.ndarray,
    weight: np.ndarray,
    grad: np.ndarray,
    grad_q: np.ndarray,
    grad_ratio: np.ndarray,
    grad_weight: np.ndarray,
    own: np.ndarray,
    grad_own: np.ndarray,
) -> None:
    for b, p in np.ndindex(len(own), len(q)):
        factor, total = own[b], np.float32(0)
        for m in range(q.shape[2]):
            x = q[p, b, m]
            grad[p, b, m] /= _ONE + ratio[b, m] * (_ONE + weight[b, m] * x * x)
            total += grad[p, b, m] * x
        grad_own[b] += total
        for m in range(q.shape[2]):
            pull = removed[p, b, m] * ratio[b, m] * weight[b, m] * q[p, b, m]
            grad_q[p, b, m] = grad[p, b, m] * (factor - pull - pull)
        for m in range(q.shape[2]):
            grad_divisor = -grad[p, b, m] * removed[p, b, m]
            grad_ratio[b, m] += grad_divisor
            grad_weight[b, m] += grad_divisor * q[p, b, m] ** 2


class Shrink(torch.autograd.Function):
    """Gives (c + own·q)/(1 + ratio·(1 + weight·q²)) for `(4, B, N, h, w)` bands. Overwrites c."""

    @staticmethod
    def forward(
        ctx: Any, c: Tensor, q: Tensor, ratio: Tensor, weight: Tensor, own: Tensor
    ) -> Tensor:
        removed = c.detach()
        _shrink(*_rows(q.ndim - 2, removed, q, ratio, weight), *_arrays(own))
        ctx.save_for_backward(removed, q, ratio, weight, own)
        return removed

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        removed, q, ratio, weight, own = ctx.saved_tensors
        grad, grad_q, grad_own = grad.contiguous(), torch.empty_like(q), torch.zeros_like(own)
        plain, squared = torch.zeros_like(ratio), torch.zeros_like(ratio)
        maps = _rows(q.ndim - 2, removed, q, ratio, weight, grad, grad_q, plain, squared)
        _shrink_back(*maps, *_arrays(own, grad_own))
        return grad, grad_q, plain.addcmul_(squared, weight), squared.mul_(ratio), grad_own


@_compiled
def _lay_out(maps: np.ndarray, flat: np.ndarray, starts: np.ndarray) -> None:
    for index in range(len(starts)):
        row = flat[starts[index] :]
        for j in range(maps.shape[1]):
            row[j] = maps[index, j]


@_compiled
def _filter_rows(
    x: np.ndarray,
    affine: np.ndarray,
    result: np.ndarray,
    starts: np.ndarray,
    shifts: np.ndarray,
    step: int,
    other: np.ndarray | None,
) -> np.ndarray:
    """Filter each channel as one flat array, with its rows at `starts` and zeros between them."""
    length, centre = starts[-1] + x.shape[2], shifts[len(shifts) // 2] + step
    flat, paired = np.zeros((2, length + 2 * centre), np.float32)
    total, products = np.empty(length, np.float32), np.zeros((len(x), 3 * len(shifts)), np.float32)
    for c in range(len(x)):
        _lay_out(x[c], flat[centre:], starts)
        total[:] = affine[c, -1]
        if other is not None:
            _lay_out(other[c], paired, starts)
        for u, start in enumerate(shifts):
            left, middle, right = flat[start:], flat[start + step :], flat[start + 2 * step :]
            first, second, third = affine[c, 3 * u : 3 * u + 3]
            for m in range(length):
                total[m] += first * left[m] + second * middle[m] + third * right[m]
            if other is not None:
                a, b, d = np.float32(0), np.float32(0), np.float32(0)
                for m in range(length):
                    here = paired[m]
                    a, b, d = a + left[m] * here, b + middle[m] * here, d + right[m] * here
                products[c, 3 * u], products[c, 3 * u + 1], products[c, 3 * u + 2] = a, b, d
        for index in range(len(starts)):
            row = total[starts[index] :]
            for j in range(x.shape[2]):
                result[c, index, j] = row[j]
    return products


def _filter(x: Tensor, affine: Tensor, step: int, other: Tensor | None) -> tuple[Tensor, Tensor]:
    """Filter each channel separately. Also return x's dot products with `other` at each shift."""
    result, dims = x.new_empty(x.shape), x.ndim - 2
    pitches = np.cumprod([side + step for side in x.shape[:1:-1]])[::-1]
    starts = pitches @ np.indices(x.shape[1:-1]).reshape(dims, -1)
    shifts = step * pitches[1:].dot(np.indices((3,) * (dims - 1)).reshape(dims - 1, -1))
    maps = _arrays(x, result, x if other is None else other)
    rows, into, paired = (values.reshape(len(x), -1, x.shape[-1]) for values in maps)
    paired = None if other is None else paired
    products = _filter_rows(rows, *_arrays(affine), into, starts, shifts, step, paired)
    return result, torch.from_numpy(products)


class Depthwise(torch.autograd.Function):
    """A depthwise convolution. Each row of `affine` is one channel's filter and then its bias."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, affine: Tensor, dilation: int) -> Tensor:
        ctx.dilation = dilation
        ctx.save_for_backward(x, affine)
        return _filter(x, affine, dilation, None)[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        x, affine = ctx.saved_tensors
        flipped = torch.nn.functional.pad(affine[:, :-1].flip(1), (0, 1))
        grad_x, products = _filter(grad, flipped, ctx.dilation, x)
        return grad_x, torch.cat([products.flip(1), grad.flatten(1).sum(1, keepdim=True)], 1), None
