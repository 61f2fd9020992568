"""A separable filter bank and its adjoint. Each is the other's backward pass."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .borders import extend, fold
from .constants import constant
from .dispatch import is_eager, needs_grad, use_kernels
from .geometry import FilterBank


def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """Filter `(..., H, W)` into a low band `(..., h, w)` and the rest, `(..., F² − 1, h, w)`."""
    if is_eager(x) and needs_grad(x):
        return _Analyse.apply(x, bank)
    if use_kernels(x):
        from .kernels import filterbank

        return filterbank.analyse(x, bank)
    bands = _filter_axis(_filter_axis(x, bank, -1), bank, -2).flatten(-4, -3)
    return bands[..., 0, :, :], bands[..., 1:, :, :]


def synthesise(low: Tensor, high: Tensor, bank: FilterBank) -> Tensor:
    """The adjoint of `analyse`. With reconstruction filters in `bank` it is the inverse."""
    if is_eager(low, high) and needs_grad(low, high):
        return _Synthesise.apply(low, high, bank)
    if use_kernels(low) and is_eager(high):
        from .kernels import filterbank

        return filterbank.synthesise(low, high, bank)
    count = len(bank.taps)
    bands = torch.cat([low.unsqueeze(-3), high], -3) if count > 1 else low.unsqueeze(-3)
    bands = bands.reshape(*low.shape[:-2], count, count, *low.shape[-2:])
    return _spread_axis(_spread_axis(bands, bank, -2), bank, -1)


def no_bands(low: Tensor) -> Tensor:
    """The high bands of a bank that has one filter."""
    return low.new_zeros((*low.shape[:-2], 0, *low.shape[-2:]))


def _sum_of_products(terms: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    total = terms[0] * weights[0]
    add = Tensor.addcmul_ if is_eager(total) else Tensor.addcmul
    for term, weight in zip(terms[1:], weights[1:], strict=True):
        total = add(total, term, weight)
    return total


def _filter_axis(x: Tensor, bank: FilterBank, dim: int) -> Tensor:
    """`(..., H, W)` to `(..., F, ·, ·)`."""
    x = extend(x, dim, bank.before, bank.after(dim), bank.border).unsqueeze(-3)
    stride = bank.stride
    if dim == -1:  # PyTorch vectorises only over adjacent samples.
        phases = [x[..., phase::stride].contiguous() for phase in range(stride)]
    else:
        phases = [x[..., phase::stride, :] for phase in range(stride)]
    offsets = [k * bank.dilation for k in range(len(bank.taps[0]))]
    terms = [phases[at % stride].narrow(dim, at // stride, bank.band_size[dim]) for at in offsets]
    return _sum_of_products(terms, constant(bank.taps, x)[..., None, None].unbind(1))


def _spread_axis(bands: Tensor, bank: FilterBank, dim: int) -> Tensor:
    """The adjoint of `_filter_axis`, with the phases of the output computed side by side."""
    stride, before, after = bank.stride, bank.before, bank.after(dim)
    total = before + bank.size[dim] + after
    length = (total + stride - 1) // stride
    shifts = [k * bank.dilation for k in range(len(bank.taps[0]) // stride)]
    padded = extend(bands, dim, shifts[-1], length - bank.band_size[dim], "zero").unsqueeze(-2)
    along = -3 if dim == -2 else -1
    terms = [
        band.narrow(along, shifts[-1] - shift, length)
        for band in padded.unbind(-4)
        for shift in shifts
    ]
    phases = _sum_of_products(terms, constant(bank.taps, bands).reshape(-1, stride, 1).unbind())
    if dim == -2:
        spread = phases.flatten(-3, -2)
    else:
        spread = torch.stack(phases.unbind(-2), -1).flatten(-2)
    return fold(spread.narrow(dim, 0, total), dim, before, after, bank.border)


class _Analyse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
        ctx.bank = bank
        return analyse(x, bank)

    @staticmethod
    def backward(ctx: Any, low: Tensor, high: Tensor) -> tuple[Tensor, None]:
        return synthesise(low, high, ctx.bank), None


class _Synthesise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, low: Tensor, high: Tensor, bank: FilterBank) -> Tensor:
        ctx.bank = bank
        return synthesise(low, high, bank).contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return *analyse(grad, ctx.bank), None
