"""Continuing a blurred image past its borders, so that circular deconvolution does not ring.

Real blur mixes in scenery from outside the frame. Following Reeves (2005), the margin is treated
as unknown, and set to what the blur, the noise and the image's spectrum make most likely.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..ops.guarded import nonzero
from ..ops.statistics import plane_mean
from .fourier import along, filtered, laplacian, power, spatial_axes, transfer_function
from .spectrum import PowerLaw

_STEPS = 12


def without_ramp(y: Tensor, psf: Tensor) -> tuple[Tensor, Tensor]:
    """Zero-mean images less their best plane, and the constant that the blur added to that plane.

    A plane can be deblurred exactly, and would otherwise leave a step for the margin to bridge.
    """
    dims, added = y.ndim - 2, y.new_zeros(())
    for dim in spatial_axes(y):
        places = along(torch.arange(y.shape[dim], dtype=y.dtype, device=y.device), dim)
        places = places - places.mean()
        slope = plane_mean(y * places, dims) / nonzero(places.square().mean())
        offsets = along(torch.arange(psf.shape[dim], device=y.device), dim) - psf.shape[dim] // 2
        centroid = (psf * offsets).sum(spatial_axes(y), keepdim=True)
        y, added = y - slope * places, added - slope * centroid
    return y, added


def with_margins(y: Tensor, psf: Tensor, law: PowerLaw) -> Tensor:
    """Zero-mean images, continued past the end of each axis until they wrap round."""
    axes = spatial_axes(y)
    counts = [_fast_size(y.shape[dim] + 2 * psf.shape[dim] + 8) - y.shape[dim] for dim in axes]
    padding = [side for count in counts[::-1] for side in (0, count)]
    margin = F.pad(y.new_zeros(y.shape[2:]), padding, value=1.0)
    for dim, count in zip(axes, counts, strict=True):
        y = _bridged(y, dim, count)
    penalty = law.noise_to_signal(laplacian(y))
    precision = penalty / (power(transfer_function(psf, y)) + penalty)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(axes, keepdim=True)

    # Preconditioned conjugate gradients on the margin. The slack stops them once they converge.
    unit = nonzero(inner(y, y)).sqrt()
    preconditioner = 1 / (precision + 1e-3)
    residual = -margin * filtered(y / unit, precision)
    direction = margin * filtered(residual, preconditioner)
    change = torch.zeros_like(y)
    size = inner(residual, direction)
    slack = 1e-8 * size + 1e-14
    for left in range(_STEPS, 0, -1):
        response = margin * filtered(direction, precision)
        step = size / (inner(direction, response) + slack)
        change = change.addcmul(step, direction)
        if left == 1:
            break
        residual = residual.addcmul(-step, response)
        eased = margin * filtered(residual, preconditioner)
        size, earlier = inner(residual, eased), size
        direction = eased.addcmul(size / (earlier + slack), direction)
    return y + change * unit


def _bridged(y: Tensor, dim: int, count: int) -> Tensor:
    """Append `count` samples that run straight from the last one to the first."""
    ramp = torch.arange(1, count + 1, dtype=y.dtype, device=y.device) / (count + 1)
    return torch.cat([y, y.narrow(dim, -1, 1).lerp(y.narrow(dim, 0, 1), along(ramp, dim))], dim)


def _fast_size(least: int) -> int:
    """The next size whose FFT is quick."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7, 9, 15, 25, 35, 45))
