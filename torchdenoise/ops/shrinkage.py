"""Soft, hard and garrote thresholding, each given as the part of a coefficient that it removes."""

import torch
from torch import Tensor

from ..backend.seam import Gradients, primitive
from .guarded import nonzero
from .steps import reaches


def thresholded_away(x: Tensor, threshold: Tensor, mode: str = "soft") -> Tensor:
    """x − shrink(x): all of x up to the threshold t, and beyond it ±t, 0 or t²/x by `mode`."""
    if mode == "hard":
        return x - x * reaches(x.abs(), threshold)
    return clipped(x, threshold, mode == "garrote")


def _is_uniform(x: Tensor, threshold: Tensor, *_: object) -> bool:
    return threshold.shape[-2:] == (1, 1)


@primitive(when=_is_uniform)
def clipped_gradients(x: Tensor, threshold: Tensor, garrote: bool, grad: Tensor) -> Gradients:
    beyond = x.abs() > threshold
    share = _share(x, threshold) if garrote else torch.zeros_like(x)
    to_threshold = grad * beyond * x.sign() * (2 * share if garrote else 1.0)
    to_x = torch.where(beyond, -grad * share * share, grad)
    return to_x, to_threshold.sum_to_size(threshold.shape)


@primitive(when=_is_uniform, backward=clipped_gradients)
def clipped(x: Tensor, threshold: Tensor, garrote: bool) -> Tensor:
    """x up to the threshold t, and beyond it ±t or, for the `garrote`, t²/x."""
    within = x.clamp(-threshold, threshold)
    return within * _share(x, threshold) if garrote else within


def _share(x: Tensor, threshold: Tensor) -> Tensor:
    """min(1, t/|x|)."""
    return torch.where(x.abs() > threshold, threshold / nonzero(x.abs().maximum(threshold)), 1.0)
