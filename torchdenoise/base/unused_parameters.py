"""Gradients of zero for the parameters that a call does not use, in distributed training.

`DistributedDataParallel` waits for a gradient of every parameter. But a grey image does not use the
filters for colour, and a call with σ does not use the factor on its estimate.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from ..backend.dispatch import can_use_operations, is_eager
from ..inputs.images import is_integer


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def with_zero_gradients(result: Tensor, parameters: Callable[[], Iterable[Tensor]]) -> Tensor:
    """Return `result`, with a gradient of 0 added to that of each of the parameters."""
    if not (torch.is_grad_enabled() and is_distributed()) or is_integer(result):
        return result
    learned = [parameter for parameter in parameters() if parameter.requires_grad]
    if learned and can_use_operations():  # The compiler fuses this sum.
        return result + 0 * torch.stack([value.sum().to(result) for value in learned]).sum()
    return _ZeroGradients.apply(result, *learned) if learned and is_eager(result) else result


class _ZeroGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, result: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return result.detach()  # No copy, and unlike a view, the next layer may change it in place.

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        return grad, *map(torch.zeros_like, ctx.parameters)
