"""Piecewise linear curves with knots at 0, 1, 2, ... Positions must lie within the knots' range."""

import torch
from torch import Tensor

from ..backend.dispatch import primitive

_MAX_KNOTS = 32  # The kernels compare each position with every knot.


def _locate(position: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """Return the index of the knot below each position, and the fractional distance from it."""
    below = position.detach().nan_to_num().long().clamp(0, knots - 2)
    return below, position - below


@primitive(when=lambda curve, position: curve.shape[-1] <= _MAX_KNOTS, backward="kernel")
def curve_at(curve: Tensor, position: Tensor) -> Tensor:
    """Evaluate `(..., knots)` curves at `(... or 1, n)` positions."""
    below, fraction = _locate(position, curve.shape[-1])
    below = below.expand(*curve.shape[:-1], -1)
    return curve.gather(-1, below).lerp(curve[..., 1:].gather(-1, below), fraction)


@primitive(when=lambda position, values, knots: knots <= _MAX_KNOTS, backward="kernel")
def sums_at_knots(position: Tensor, values: Tensor, knots: int) -> Tensor:
    """Apply the adjoint of `curve_at`: split `(..., n)` values between their two nearest knots."""
    below, fraction = _locate(position, knots)
    below, above = below.expand_as(values), values * fraction
    sums = torch.zeros_like(values[..., :1]).expand(*values.shape[:-1], knots)
    return sums.scatter_add(-1, below, values - above).scatter_add(-1, below + 1, above)
