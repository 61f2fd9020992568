"""Image warping by cubic convolution (Keys 1981)."""

import torch
from torch import Tensor

from ..backend.dispatch import checkpointed, primitive
from .axes import along

SHARPNESS = 0.75


@checkpointed
@primitive()
def warp(x: Tensor, flow: Tensor) -> Tensor:
    """Sample `(..., C, H, W)` images at the (row, column) displacements in `flow`.

    Edge pixels repeat past the borders. This replaces `grid_sample`, which has no second derivative
    and no deterministic first one, and whose normalised coordinates add rounding errors.
    """
    shape, x, flow = x.shape, x.flatten(0, -4), flow.flatten(0, -4)
    (rows, y_weights), (columns, x_weights) = _taps(flow[:, :1], -2), _taps(flow[:, 1:], -1)
    indices = (rows[:, :, None] * x.shape[-1] + columns[:, None]).flatten(1)
    values = x.flatten(2).gather(2, indices[:, None].expand(-1, x.shape[1], -1))
    values = values.unflatten(2, (4, 4, *x.shape[2:]))
    return ((values * x_weights[:, None, None]).sum(3) * y_weights[:, None]).sum(2).reshape(shape)


def _taps(shift: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return the four nearest indices along an axis, and their weights."""
    side, floor = shift.shape[dim], shift.detach().nan_to_num().floor()
    grid, steps = (torch.arange(*span, device=shift.device) for span in ((0, side), (-1, 3)))
    indices = floor.clamp(-2.0 - side, 2.0 + side).long() + along(grid, dim) + along(steps, -3)
    t = shift - floor
    before, after = SHARPNESS * t * (1 - t) * (1 - t), SHARPNESS * t * t * (1 - t)
    smoothstep = t * t * (3 - 2 * t)
    weights = [-before, 1 - smoothstep + after, smoothstep + before, -after]
    return indices.clamp(0, side - 1), torch.cat(weights, 1)
