"""Boundary extension of a blurred image, so that circular deconvolution does not ring.

Real blur mixes in light from outside the frame. Following Reeves (2005), the extension is treated
as unknown, and set to its most likely value given the blur, the noise and the image's spectrum.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import checkpointed, pointwise, primitive
from ...ops.axes import along, spatial_axes
from ...ops.geometry import Size
from ...ops.guarded import positive, safe_divisor
from ...ops.statistics import plane_mean
from .conjugate_gradient import conjugate_gradient
from .fourier import filtered

_STEPS = 12
_ODD_FACTORS = 1, 3, 5, 7, 9, 15, 25, 35, 45, 75, 105, 125, 135, 175, 225
_MAX_EXTENSION = 256  # Summed over both axes. From about here on, the kernel is slower than FFTs.


def remove_plane(y: Tensor, psf: Tensor) -> tuple[Tensor, Tensor]:
    """Subtract the best-fit plane from zero-mean images. Also return the blur's offset to it.

    A plane can be deblurred exactly, and would otherwise leave a step between opposite borders.
    """
    dims, offset = y.ndim - 2, y.new_zeros(())
    for dim in spatial_axes(y):
        coords = along(torch.arange(y.shape[dim], dtype=y.dtype, device=y.device), dim)
        coords = coords - coords.mean()
        slope = plane_mean(y * coords, dims) / safe_divisor(coords.square().mean())
        offsets = along(torch.arange(psf.shape[dim], device=y.device), dim) - psf.shape[dim] // 2
        centroid = (psf * offsets).sum(spatial_axes(y), keepdim=True)
        y, offset = y - slope * coords, offset - slope * centroid
    return y, offset


def extension_sizes(x: Tensor, psf: Tensor) -> list[int]:
    """Return how many samples to append to each axis, so that the blur does not wrap around."""
    sides = zip(x.shape[2:], psf.shape[2:], strict=True)
    widths = 2 if x.ndim == 4 else 1  # A longer extension rings less, but is too costly in 3-D.
    return [fast_size(side + widths * width + 8) - side for side, width in sides]


def pad_ends(x: Tensor, extension: list[int], value: float = 0.0) -> Tensor:
    return F.pad(x, [side for count in extension[::-1] for side in (0, count)], value=value)


def extend_linearly(x: Tensor, extension: list[int]) -> Tensor:
    """Extend each axis of `x` with a linear ramp from its last sample to its first."""
    for dim, count in zip(spatial_axes(x), extension, strict=True):
        ramp = torch.arange(1, count + 1, dtype=x.dtype, device=x.device) / (count + 1)
        added = x.narrow(dim, -1, 1).lerp(x.narrow(dim, 0, 1), along(ramp, dim))
        x = torch.cat([x, added], dim) if count else x
    return x


def _inpainting_update(
    y: Tensor, unknown: Tensor, blur_power: Tensor, penalty: Tensor, steps: int = _STEPS
) -> Tensor:
    """Return the update that makes `y` most likely where `unknown` is 1. `blur_power` is |H|²."""
    precision, preconditioner = precision_filters(blur_power, penalty)
    return conjugate_gradient(
        lambda change: unknown * filtered(change, precision),
        -unknown * filtered(y, precision),
        lambda residual: unknown * filtered(residual, preconditioner),
        steps,
    )


inpainting_update = checkpointed(_inpainting_update)


@pointwise
def precision_filters(blur_power: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Return a blurred image's precision (inverse variance) per frequency, and a preconditioner."""
    precision = penalty / positive(blur_power + penalty)
    return precision, 1 / (precision + 1e-3)


def _has_thin_extension(y: Tensor, size: Size, *_: object) -> bool:
    return y.ndim == 4 and sum(y.shape[2:]) - sum(size) <= _MAX_EXTENSION


@checkpointed
@primitive(when=_has_thin_extension)
def boundary_update(
    y: Tensor, size: Size, blur_power: Tensor, penalty: Tensor, steps: int = _STEPS
) -> Tensor:
    """Return `inpainting_update` for the boundary extension, which is everything beyond `size`."""
    extension = [total - side for total, side in zip(y.shape[2:], size, strict=True)]
    unknown = pad_ends(y.new_zeros(size), extension, 1.0)
    return _inpainting_update(y, unknown, blur_power, penalty, steps)


def fast_size(size: int) -> int:
    """Return the next size, from `size` upwards, for which the FFT is fast."""
    sizes = [odd << (int(size - 1) // odd).bit_length() for odd in _ODD_FACTORS]
    return min([fast for fast in sizes if fast <= 45 or fast % 2 == 0])
