"""Curves that run straight between knots at 0, 1, 2 and so on. Places lie within their range."""

import torch
from torch import Tensor

from ..backend.dispatch import primitive

_MOST_KNOTS = 32  # The kernels look at every knot for each place.


def _between(place: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """The knot below each place, and how far on towards the next the place lies."""
    below = place.detach().nan_to_num().long().clamp(0, knots - 2)
    return below, place - below


@primitive(when=lambda curve, place: curve.shape[-1] <= _MOST_KNOTS, backward="kernel")
def curve_at(curve: Tensor, place: Tensor) -> Tensor:
    """The values of `(..., knots)` curves at `(... or 1, n)` places."""
    below, upper = _between(place, curve.shape[-1])
    below = below.expand(*curve.shape[:-1], -1)
    return curve.gather(-1, below).lerp(curve[..., 1:].gather(-1, below), upper)


@primitive(when=lambda place, values, knots: knots <= _MOST_KNOTS, backward="kernel")
def sums_at_knots(place: Tensor, values: Tensor, knots: int) -> Tensor:
    """The adjoint: `(..., n)` values, each shared between the two knots around its place."""
    below, upper = _between(place, knots)
    below, above = below.expand_as(values), values * upper
    sums = torch.zeros_like(values[..., :1]).expand(*values.shape[:-1], knots)
    return sums.scatter_add(-1, below, values - above).scatter_add(-1, below + 1, above)
