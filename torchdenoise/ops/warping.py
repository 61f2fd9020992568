"""Reading an image at displaced places, by cubic convolution (Keys 1981)."""

import torch
from torch import Tensor

from ..backend.dispatch import primitive, recomputed
from .axes import along

SHARPNESS = 0.75


@recomputed
@primitive()
def warp(x: Tensor, flow: Tensor) -> Tensor:
    """`(..., C, H, W)` images, read as far down and across from each pixel as `flow` says.

    Past the borders the last pixel repeats. This is `grid_sample`, which has neither a second
    derivative nor a deterministic first one, and rounds the places by the image's size.
    """
    shape, x, flow = x.shape, x.flatten(0, -4), flow.flatten(0, -4)
    (rows, down), (columns, across) = _taps(flow[:, :1], -2), _taps(flow[:, 1:], -1)
    places = (rows[:, :, None] * x.shape[-1] + columns[:, None]).flatten(1)
    values = x.flatten(2).gather(2, places[:, None].expand(-1, x.shape[1], -1))
    values = values.unflatten(2, (4, 4, *x.shape[2:]))
    return ((values * across[:, None, None]).sum(3) * down[:, None]).sum(2).reshape(shape)


def _taps(shift: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The four nearest indices along an axis, and their weights."""
    side, whole = shift.shape[dim], shift.detach().nan_to_num().floor()
    own, steps = (torch.arange(*span, device=shift.device) for span in ((0, side), (-1, 3)))
    indices = whole.clamp(-2.0 - side, 2.0 + side).long() + along(own, dim) + along(steps, -3)
    t = shift - whole
    before, after = SHARPNESS * t * (1 - t) * (1 - t), SHARPNESS * t * t * (1 - t)
    rise = t * t * (3 - 2 * t)
    weights = [-before, 1 - rise + after, rise + before, -after]
    return indices.clamp(0, side - 1), torch.cat(weights, 1)
