"""Continuing a blurred image past its borders, so that circular deconvolution does not ring.

Real blur mixes in scenery from outside the frame. Following Reeves (2005), the margin is treated
as unknown, and set to what the blur, the noise and the image's spectrum make most likely.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise, primitive, recomputed
from ...ops.axes import along, spatial_axes
from ...ops.geometry import Size
from ...ops.guarded import positive, safe_divisor
from ...ops.statistics import plane_mean
from .conjugate_gradient import conjugate_gradient
from .fourier import filtered

_STEPS = 12
_WIDEST_STRIPS = 512  # Both margins together. Beyond, the kernel's products cost more than FFTs.


def remove_plane(y: Tensor, psf: Tensor) -> tuple[Tensor, Tensor]:
    """Zero-mean images less their best plane, and the constant that the blur added to that plane.

    A plane can be deblurred exactly, and would otherwise leave a step for the margin to bridge.
    """
    dims, added = y.ndim - 2, y.new_zeros(())
    for dim in spatial_axes(y):
        places = along(torch.arange(y.shape[dim], dtype=y.dtype, device=y.device), dim)
        places = places - places.mean()
        slope = plane_mean(y * places, dims) / safe_divisor(places.square().mean())
        offsets = along(torch.arange(psf.shape[dim], device=y.device), dim) - psf.shape[dim] // 2
        centroid = (psf * offsets).sum(spatial_axes(y), keepdim=True)
        y, added = y - slope * places, added - slope * centroid
    return y, added


def extension_sizes(x: Tensor, psf: Tensor) -> list[int]:
    """How many samples to add after each axis, so that nothing is blurred round the wrap."""
    sides = zip(x.shape[2:], psf.shape[2:], strict=True)
    widths = 2 if x.ndim == 4 else 1  # A longer bridge rings less, but a volume cannot afford it.
    return [_fast_size(side + widths * width + 8) - side for side, width in sides]


def pad_ends(x: Tensor, margins: list[int], value: float = 0.0) -> Tensor:
    return F.pad(x, [side for count in margins[::-1] for side in (0, count)], value=value)


def extend_linearly(x: Tensor, margins: list[int]) -> Tensor:
    """`x` with margins that run straight from each end to the opposite one."""
    for dim, count in zip(spatial_axes(x), margins, strict=True):
        ramp = torch.arange(1, count + 1, dtype=x.dtype, device=x.device) / (count + 1)
        bridge = x.narrow(dim, -1, 1).lerp(x.narrow(dim, 0, 1), along(ramp, dim))
        x = torch.cat([x, bridge], dim) if count else x
    return x


def _inpainting_update(
    y: Tensor, unknown: Tensor, passed: Tensor, penalty: Tensor, steps: int = _STEPS
) -> Tensor:
    """What to add to `y` where `unknown` is 1. The blur's power is `passed`."""
    precision, eased = precision_filters(passed, penalty)
    return conjugate_gradient(
        lambda change: unknown * filtered(change, precision),
        -unknown * filtered(y, precision),
        lambda residual: unknown * filtered(residual, eased),
        steps,
    )


inpainting_update = recomputed(_inpainting_update)


@pointwise
def precision_filters(passed: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """How unlikely each frequency is in a blurred image; and a preconditioner for that."""
    precision = penalty / positive(passed + penalty)
    return precision, 1 / (precision + 1e-3)


def _has_thin_margins(y: Tensor, size: Size, *_: object) -> bool:
    return y.ndim == 4 and sum(y.shape[2:]) - sum(size) <= _WIDEST_STRIPS


@recomputed
@primitive(when=_has_thin_margins)
def boundary_update(
    y: Tensor, size: Size, passed: Tensor, penalty: Tensor, steps: int = _STEPS
) -> Tensor:
    """`inpainting_update` for all that lies beyond `size`."""
    margins = [total - side for total, side in zip(y.shape[2:], size, strict=True)]
    return _inpainting_update(y, pad_ends(y.new_zeros(size), margins, 1.0), passed, penalty, steps)


def _fast_size(least: int) -> int:
    """The next size whose FFT is quick."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7, 9, 15, 25, 35, 45))
