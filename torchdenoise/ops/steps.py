"""A step function that is exact in the forward pass and has a smooth surrogate gradient."""

import torch
from torch import Tensor

from ..backend.dispatch import needs_grad, pointwise
from .guarded import safe_divisor

_SOFTNESS = 0.1


def step_function(value: Tensor, limit: Tensor) -> Tensor:
    """Return 1 where value ≥ limit, and 0 elsewhere.

    The limit gets the gradient of a sigmoid of value/limit − 1, so that it can be learned.
    The value gets its true gradient, which is zero.
    """
    return _step(value.detach(), limit)


@pointwise
def _step(value: Tensor, limit: Tensor) -> Tensor:
    step = (value >= limit).to(value.dtype)
    if not needs_grad(limit):
        return step
    # Beyond the cap the sigmoid is flat, and the division's gradient could overflow.
    ratio = torch.minimum(value, limit.detach() * (1 + 20 * _SOFTNESS)) / safe_divisor(limit)
    smooth = torch.sigmoid((ratio - 1) / _SOFTNESS)
    return step + (smooth - smooth.detach())
