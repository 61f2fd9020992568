"""Soft, hard and garrote thresholding, each given as the part of a coefficient that it removes."""

from typing import Any

import torch
from torch import Tensor

from .dispatch import needs_grad, use_kernels
from .guarded import nonzero, positive
from .steps import reaches


def thresholded_away(x: Tensor, threshold: Tensor, mode: str = "soft") -> Tensor:
    """x − shrink(x): all of x up to the threshold t, and beyond it ±t, 0 or t²/x by `mode`."""
    if mode == "hard":
        return x - x * reaches(x.abs(), threshold)
    per_plane = threshold.shape[-2:] == (1, 1) and threshold.dtype == x.dtype
    if per_plane and use_kernels(x, threshold):
        if needs_grad(x, threshold):
            return _Threshold.apply(x, threshold.expand(*x.shape[:-2], 1, 1), mode)
        from .kernels import shrinkage

        return shrinkage.thresholded_away(x, threshold, mode == "garrote")
    clipped = x.clamp(-threshold, threshold)
    return clipped if mode == "soft" else clipped * _share(x, threshold)


def bayes_divisor(energy: Tensor, noise_variance: Tensor) -> Tensor:
    """A band's signal deviation √(energy − σ²), kept above σ/1000 where it is all noise."""
    return positive(torch.maximum(energy - noise_variance, noise_variance * 1e-6)).sqrt()


def _share(x: Tensor, threshold: Tensor) -> Tensor:
    """min(1, t/|x|)."""
    return torch.where(x.abs() > threshold, threshold / nonzero(x.abs().maximum(threshold)), 1.0)


class _Threshold(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, threshold: Tensor, mode: str) -> Tensor:
        ctx.garrote = mode == "garrote"
        ctx.save_for_backward(x, threshold)
        return thresholded_away(x, threshold, mode)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        x, threshold = ctx.saved_tensors
        if use_kernels(grad) and not torch.is_grad_enabled():
            from .kernels import shrinkage

            return *shrinkage.gradients(x, threshold, grad, ctx.garrote), None
        beyond = x.abs() > threshold
        share = _share(x, threshold) if ctx.garrote else torch.zeros_like(x)
        slope = 2 * share if ctx.garrote else 1.0
        to_threshold = (grad * beyond * x.sign() * slope).sum((-2, -1), keepdim=True)
        return torch.where(beyond, -grad * share * share, grad), to_threshold, None
