"""With few knots, comparing a place with each is quicker than indexing by it."""

import torch
from torch import Tensor

from ..backend.dispatch import Gradients
from ..backend.fusing import evaluate, gradients


def curve_at(curve: Tensor, place: Tensor) -> Tensor:
    return evaluate(_interpolated, place, *curve.split(1, -1))


def curve_at_gradients(curve: Tensor, place: Tensor, grad: Tensor) -> Gradients:
    to_curve = sums_at_knots(place, grad, curve.shape[-1]) if curve.requires_grad else None
    return to_curve, gradients(_interpolated, [place, *curve.detach().split(1, -1)], [grad])[0]


def sums_at_knots(place: Tensor, values: Tensor, knots: int) -> Tensor:
    return torch.cat(evaluate(_shared, place, values, knots, to_size=(*values.shape[:-1], 1)), -1)


def sums_at_knots_gradients(place: Tensor, values: Tensor, knots: int, grad: Tensor) -> Gradients:
    to_place = gradients(_interpolated, [place, *grad.split(1, -1)], [values.detach()])[0]
    return to_place, curve_at(grad, place) if values.requires_grad else None


def _interpolated(place: Tensor, *curve: Tensor) -> Tensor:
    low, high, past = curve[0], curve[1], place
    for knot in range(1, len(curve) - 1):
        beyond = place >= knot
        low, high = (
            torch.where(beyond, curve[knot], low),
            torch.where(beyond, curve[knot + 1], high),
        )
        past = torch.where(beyond, place - knot, past)
    return low * (1 - past) + high * past


def _shared(place: Tensor, values: Tensor, knots: int) -> list[Tensor]:
    return [values * (1 - (place - knot).abs()).relu() for knot in range(knots)]
