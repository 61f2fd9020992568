"""Soft, hard and garrote thresholding, each given as the part of a coefficient that it removes."""

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from .guarded import safe_divisor
from .steps import step_function


def threshold_residual(x: Tensor, threshold: Tensor, mode: str = "soft") -> Tensor:
    """Return x − shrink(x): x up to the threshold t, and above it ±t, 0 or t²/x by `mode`."""
    if mode == "hard":
        return x - x * step_function(x.abs(), threshold)
    return soft_or_garrote_residual(x, threshold, mode == "garrote")


@pointwise
def soft_or_garrote_residual(x: Tensor, threshold: Tensor, garrote: bool) -> Tensor:
    """Return x up to the threshold t, and above it ±t or, with `garrote`, t²/x."""
    within = x.clamp(-threshold, threshold)
    return within * _garrote_factor(x, threshold) if garrote else within


def _garrote_factor(x: Tensor, threshold: Tensor) -> Tensor:
    """Compute min(1, t/|x|)."""
    above = x.abs() > threshold
    return torch.where(above, threshold / safe_divisor(x.abs().maximum(threshold)), 1.0)
