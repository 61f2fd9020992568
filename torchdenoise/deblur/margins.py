"""Continuing a blurred image past its borders, so that circular deconvolution does not ring.

Real blur mixes in scenery from outside the frame. Following Reeves (2005), the margin is treated
as unknown, and set to what the blur, the noise and the image's spectrum make most likely.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..ops.guarded import nonzero
from .fourier import filtered, laplacian, power, transfer_function
from .spectrum import PowerLaw

_STEPS = 12


def without_ramp(y: Tensor, psf: Tensor) -> tuple[Tensor, Tensor]:
    """Zero-mean images less their best plane, and the constant that the blur added to that plane.

    A plane can be deblurred exactly, and would otherwise leave a step for the margin to bridge.
    """
    added = torch.zeros_like(y[..., :1, :1])
    for dim, shape in ((-2, (-1, 1)), (-1, (1, -1))):
        places = torch.arange(y.shape[dim], dtype=y.dtype, device=y.device).reshape(shape)
        places = places - places.mean()
        slope = (y * places).mean((-2, -1), keepdim=True) / nonzero(places.square().mean())
        offsets = torch.arange(psf.shape[dim], device=y.device).reshape(shape) - psf.shape[dim] // 2
        y, added = y - slope * places, added - slope * (psf * offsets).sum((-2, -1), keepdim=True)
    return y, added


def with_margins(y: Tensor, psf: Tensor, law: PowerLaw) -> Tensor:
    """Zero-mean images, continued below and to the right until they wrap round."""
    height, width = y.shape[-2:]
    rows = _fast_size(height + 2 * psf.shape[-2] + 8) - height
    columns = _fast_size(width + 2 * psf.shape[-1] + 8) - width
    margin = F.pad(torch.zeros_like(y[:1, :1]), (0, columns, 0, rows), value=1.0)
    y = _bridged(_bridged(y, -2, rows), -1, columns)
    penalty = law.noise_to_signal(laplacian(y))
    unlikeliness = penalty / (power(transfer_function(psf, y)) + penalty)

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    # Preconditioned conjugate gradients on the margin. The slack stops them once they converge.
    unit = nonzero(inner(y, y)).sqrt()
    easing = 1 / (unlikeliness + 1e-3)
    residual = -margin * filtered(y / unit, unlikeliness)
    direction = margin * filtered(residual, easing)
    change = torch.zeros_like(y)
    size = inner(residual, direction)
    slack = 1e-8 * size + 1e-14
    for _ in range(_STEPS):
        response = margin * filtered(direction, unlikeliness)
        step = size / (inner(direction, response) + slack)
        change, residual = change + step * direction, residual - step * response
        eased = margin * filtered(residual, easing)
        size, earlier = inner(residual, eased), size
        direction = eased + size / (earlier + slack) * direction
    return y + change * unit


def _bridged(y: Tensor, dim: int, count: int) -> Tensor:
    """Append `count` samples that run straight from the last one to the first."""
    ramp = torch.arange(1, count + 1, dtype=y.dtype, device=y.device) / (count + 1)
    bridge = y.narrow(dim, -1, 1).lerp(y.narrow(dim, 0, 1), ramp[:, None] if dim == -2 else ramp)
    return torch.cat([y, bridge], dim)


def _fast_size(least: int) -> int:
    """The next size whose FFT is quick."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7, 9, 15, 25, 35, 45))
