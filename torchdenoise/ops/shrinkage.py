"""Soft, hard and garrote thresholding, each given as the part of a coefficient that it removes."""

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from .guarded import safe_divisor
from .steps import step_function


def threshold_residual(x: Tensor, threshold: Tensor, mode: str = "soft") -> Tensor:
    """x − shrink(x): all of x up to the threshold t, and beyond it ±t, 0 or t²/x by `mode`."""
    if mode == "hard":
        return x - x * step_function(x.abs(), threshold)
    return clipped(x, threshold, mode == "garrote")


@pointwise
def clipped(x: Tensor, threshold: Tensor, garrote: bool) -> Tensor:
    """x up to the threshold t, and beyond it ±t or, for the `garrote`, t²/x."""
    within = x.clamp(-threshold, threshold)
    return within * _share(x, threshold) if garrote else within


def _share(x: Tensor, threshold: Tensor) -> Tensor:
    """min(1, t/|x|)."""
    return torch.where(
        x.abs() > threshold, threshold / safe_divisor(x.abs().maximum(threshold)), 1.0
    )
