"""Arithmetic that stays finite at zero, values and gradients, without an epsilon to set a scale."""

import torch
from torch import Tensor

from ..backend.dispatch import pointwise


def safe_divisor(x: Tensor) -> Tensor:
    """`x` with ones for its zeros: a divisor for when the quotient does not matter there."""
    return torch.where(x == 0, 1.0, x)


@pointwise
def safe_sqrt(x: Tensor) -> Tensor:
    """√max(x, 0), with gradient 0 rather than ∞ at 0."""
    vanishes = x <= 0
    return torch.where(vanishes, 0.0, torch.where(vanishes, 1.0, x).sqrt())


def positive(x: Tensor) -> Tensor:
    """`x`, raised to the smallest number whose reciprocal is safe to compute with."""
    return x.clamp(min=least_positive(x.dtype))


def least_positive(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).tiny * 2**12
