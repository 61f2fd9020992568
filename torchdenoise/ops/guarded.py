"""Arithmetic with finite values and gradients at zero, without a scale-dependent epsilon."""

import torch
from torch import Tensor

from ..backend.dispatch import pointwise


def safe_divisor(x: Tensor) -> Tensor:
    """Replace zeros by ones, for a division whose result is not used where `x` is zero."""
    return torch.where(x == 0, 1.0, x)


@pointwise
def safe_sqrt(x: Tensor) -> Tensor:
    """Compute √max(x, 0), with gradient 0 rather than ∞ at 0."""
    nonpositive = x <= 0
    return torch.where(nonpositive, 0.0, torch.where(nonpositive, 1.0, x).sqrt())


@pointwise
def scaled_sqrt(x: Tensor, factor: Tensor) -> Tensor:
    return safe_sqrt(x) * factor


@pointwise
def square(x: Tensor) -> Tensor:
    return x * x


def positive(x: Tensor) -> Tensor:
    """Clamp `x` from below to the smallest number whose reciprocal is safe to compute with."""
    return x.clamp(min=least_positive(x.dtype))


def least_positive(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny * 2**12
