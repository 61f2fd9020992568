"""Preconditioned conjugate gradients, run separately per plane for a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.axes import spatial_axes
from ...ops.guarded import safe_divisor

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(
    operator: Operator, target: Tensor, preconditioner: Operator, steps: int
) -> Tensor:
    """Solve `operator(x) = target` for x. Both operators must be symmetric positive definite."""
    axes = spatial_axes(target)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    scale = safe_divisor(target.detach().abs().amax(axes, keepdim=True))
    residual, solution = target / scale, torch.zeros_like(target)
    direction = preconditioner(residual)
    norm = inner(residual, direction)
    epsilon = 1e-8 * norm + 1e-14  # Makes the steps vanish after convergence.
    for remaining in range(steps, 0, -1):
        response = operator(direction)
        step = norm / (inner(direction, response) + epsilon)
        solution = solution.addcmul(step, direction)
        if remaining == 1:
            break
        residual = residual.addcmul(-step, response)
        preconditioned = preconditioner(residual)
        norm, previous_norm = inner(residual, preconditioned), norm
        direction = preconditioned.addcmul(norm / (previous_norm + epsilon), direction)
    return solution * scale
