"""Mixing the three channels of an image by a fixed matrix."""

from typing import Any

import torch
from torch import Tensor

from .dispatch import is_eager, needs_grad, use_kernels

Matrix = tuple[tuple[float, ...], ...]


def transposed(matrix: Matrix) -> Matrix:
    return tuple(zip(*matrix, strict=True))


def mix_channels(
    x: Tensor, matrix: Matrix, onto: Tensor | None = None, spend: bool = False
) -> Tensor:
    """onto + matrix·x, for `(N, C, H, W)` images and a C×C matrix. `spend` lets it overwrite x."""
    tensors = (x,) if onto is None else (x, onto)
    if is_eager(*tensors) and needs_grad(*tensors):
        return _Mix.apply(x, matrix, onto)
    if use_kernels(*tensors):
        from .kernels import channels

        return channels.mix_channels(x, matrix, onto, spend and x.is_contiguous())
    first, *rest = x.unbind(1)
    mixed = []
    for index, (first_weight, *weights) in enumerate(matrix):
        total = first * first_weight
        for weight, channel in zip(weights, rest, strict=True):
            total.add_(channel, alpha=weight)
        mixed.append(total if onto is None else total + onto[:, index])
    return torch.stack(mixed, 1)


def take_away(x: Tensor, residual: Tensor, basis: Matrix | None = None) -> Tensor:
    """x less a residual, which is used up, and may be given in an orthonormal basis of channels."""
    if basis is not None:
        negated = tuple([tuple([-weight for weight in row]) for row in transposed(basis)])
        return mix_channels(residual, negated, onto=x, spend=True)
    if is_eager(x, residual) and not needs_grad(x, residual) and residual.is_contiguous():
        return torch.sub(x, residual, out=residual)
    return x - residual


class _Mix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Matrix, onto: Tensor | None) -> Tensor:
        ctx.matrix = matrix
        return mix_channels(x, matrix, onto)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
        to_x, _, to_onto = ctx.needs_input_grad
        mixed = mix_channels(grad, transposed(ctx.matrix)) if to_x else None
        return mixed, None, grad if to_onto else None
