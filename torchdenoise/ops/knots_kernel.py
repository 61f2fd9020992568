"""Kernels for piecewise linear curves. With few knots, comparisons are faster than indexing."""

import torch
from torch import Tensor

from ..backend.dispatch import Gradients
from ..backend.fusing import evaluate, gradients


def curve_at(curve: Tensor, position: Tensor) -> Tensor:
    return evaluate(_interpolate, position, *curve.split(1, -1))


def curve_at_gradients(curve: Tensor, position: Tensor, grad: Tensor) -> Gradients:
    grad_curve = sums_at_knots(position, grad, curve.shape[-1]) if curve.requires_grad else None
    return grad_curve, gradients(_interpolate, [position, *curve.detach().split(1, -1)], [grad])[0]


def sums_at_knots(position: Tensor, values: Tensor, knots: int) -> Tensor:
    size = *values.shape[:-1], 1
    return torch.cat(evaluate(_split_among_knots, position, values, knots, to_size=size), -1)


def sums_at_knots_gradients(
    position: Tensor, values: Tensor, knots: int, grad: Tensor
) -> Gradients:
    grad_position = gradients(_interpolate, [position, *grad.split(1, -1)], [values.detach()])[0]
    return grad_position, curve_at(grad, position) if values.requires_grad else None


def _interpolate(position: Tensor, *curve: Tensor) -> Tensor:
    low, high, fraction = curve[0], curve[1], position
    for knot in range(1, len(curve) - 1):
        beyond = position >= knot
        low = torch.where(beyond, curve[knot], low)
        high = torch.where(beyond, curve[knot + 1], high)
        fraction = torch.where(beyond, position - knot, fraction)
    return low * (1 - fraction) + high * fraction


def _split_among_knots(position: Tensor, values: Tensor, knots: int) -> list[Tensor]:
    return [values * (1 - (position - knot).abs()).relu() for knot in range(knots)]
