"""Preconditioned conjugate gradients, for each plane on its own and in a fixed number of steps."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.axes import spatial_axes
from ...ops.guarded import safe_divisor

Operator = Callable[[Tensor], Tensor]


def conjugate_gradient(
    operator: Operator, target: Tensor, preconditioner: Operator, steps: int
) -> Tensor:
    """The x for which `operator(x)` is `target`. Both operators are symmetric and positive."""
    axes = spatial_axes(target)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    unit = safe_divisor(target.detach().abs().amax(axes, keepdim=True))
    residual, solution = target / unit, torch.zeros_like(target)
    direction = preconditioner(residual)
    size = inner(residual, direction)
    slack = 1e-8 * size + 1e-14  # Stops the steps once they have converged.
    for left in range(steps, 0, -1):
        response = operator(direction)
        step = size / (inner(direction, response) + slack)
        solution = solution.addcmul(step, direction)
        if left == 1:
            break
        residual = residual.addcmul(-step, response)
        eased = preconditioner(residual)
        size, earlier = inner(residual, eased), size
        direction = eased.addcmul(size / (earlier + slack), direction)
    return solution * unit
