"""Detecting margins that were filled with a constant, as after rotating or deskewing an image."""

import torch
from torch import Tensor

from ..inputs.images import as_float, none_if_empty
from ..ops.axes import add_spatial_axes, spatial_axes
from ..ops.windows import dilate, window_mean

_RUN = 9  # So many equal pixels in a row along the border suggest a fill.
_MIN_STEEPNESS = 3.0  # The rise over the first two pixels beside the fill, over the next two.
_MAX_SHARE = 0.85  # A PSF that puts more of its light on two neighbouring lines leaves such edges.


def find_constant_fill(x: Tensor, psf: Tensor) -> Tensor | None:
    """Mask a constant that touches the border and ends more abruptly than the blur allows.

    The mask includes the next pixel, which interpolation has mixed with the fill.
    """
    if min(x.shape[-2:]) < 2 * _RUN:
        return None
    value, is_long = _longest_run_on_border(x.detach())
    if none_if_empty(is_long) is None:
        return None
    x = as_float(x.detach())
    is_fill, axes = x == value, spatial_axes(x)
    near, far = torch.zeros_like(value), torch.zeros_like(value)
    for dim in (-2, -1):
        is_blurred = _share_on_two_lines(psf.detach(), dim) < _MAX_SHARE
        for order in ([0, 1, 2, 3, 5], [5, 4, 3, 2, 0]):
            parts = [[v.narrow(dim, k, x.shape[dim] - 5) for k in order] for v in (is_fill, x)]
            (outer, last, first, _, _), (_, edge, _, second, fourth) = parts
            at_edge = outer & last & ~first & is_blurred
            rises = [
                (b - a).abs().nan_to_num(0, 0, 0) for a, b in ((edge, second), (second, fourth))
            ]
            near = near + (rises[0] * at_edge).sum(axes, keepdim=True)
            far = far + (rises[1] * at_edge).sum(axes, keepdim=True)
    fill = none_if_empty(is_fill & is_long & (near > _MIN_STEEPNESS * far))
    return None if fill is None else dilate(fill, 3, x)


def _longest_run_on_border(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return its value in each channel, and whether it is long enough."""
    sides = x[..., 0, :], x[..., -1, :], x[..., 0], x[..., -1]
    border = as_float(torch.cat([side.flatten(2) for side in sides], 2))
    is_repeat = (border == border.roll(1, 2)).to(border.dtype)
    share, position = window_mean(is_repeat[:, :, None], (1, _RUN))[:, :, 0].max(2, keepdim=True)
    found = border.gather(2, position), share > 0.999
    return add_spatial_axes(found[0], x.ndim - 3), add_spatial_axes(found[1], x.ndim - 3)


def _share_on_two_lines(psf: Tensor, dim: int) -> Tensor:
    profile = psf.sum([axis for axis in spatial_axes(psf) if axis != dim], keepdim=True)
    pairs = profile + profile.roll(1, dim) if profile.shape[dim] > 1 else profile
    return pairs.amax(dim, keepdim=True)
