"""PSFs and filters in the Fourier domain, on the half plane of `torch.fft.rfftn`."""

import math

import torch
from torch import Tensor, nn

from ...backend.dispatch import can_overwrite, pointwise
from ...inputs.arguments import (
    WIDEST_PSF,
    Numbers,
    as_stored,
    brief,
    checked_dims,
    limit_product,
    numbers,
)
from ...inputs.images import working_dtype
from ...ops.axes import along, spatial_axes

SMALL_PSF = 64  # Pixels a side.
_MOST_ENTRIES = 2**30


def checked_psf(psf: Numbers, dims: int = 2) -> Tensor:
    """The PSF as a float tensor of our own; or as given, if gradients are to reach it."""
    if max(getattr(psf, "shape", ())[-dims:], default=0) > WIDEST_PSF:
        raise ValueError(f"psf must be at most {WIDEST_PSF} pixels a side; got {brief(psf)}")
    limit_product("the number of entries in psf", getattr(psf, "shape", ()), _MOST_ENTRIES)
    values, own, axes = numbers("psf", psf, signed=True), psf_axes(dims), list(range(-dims, 0))
    if not 0 <= values.ndim - dims <= 2:
        raise ValueError(
            f"psf must have shape ({own}), (C, {own}) or (N, C, {own}); got {tuple(values.shape)}"
        )
    cancels = values.sum(axes).abs() <= 1e-6 * values.abs().sum(axes)
    if not values.is_meta and cancels.any():
        raise ValueError("psf sums to 0, so it is no blur and cannot be normalised to sum to 1")
    if isinstance(psf, Tensor) and psf.is_floating_point():
        return psf if psf.requires_grad or isinstance(psf, nn.Parameter) else psf.clone()
    return as_stored(values)


def psf_axes(dims: int) -> str:
    return "h, w" if checked_dims(dims) == 2 else "d, h, w"


def psf_for(psf: Tensor, x: Tensor) -> Tensor:
    """The PSF with sum 1, and with the axes of `(N, C, ...)` images."""
    kernel = trimmed(psf, x.ndim - 2).to(x.device, working_dtype(x))[(None,) * (x.ndim - psf.ndim)]
    if any(own not in (1, size) for own, size in zip(kernel.shape[:2], x.shape[:2], strict=True)):
        axes, hint = psf_axes(x.ndim - 2), ". For a stack, say spatial_dims=3" * (x.ndim == 4)
        raise ValueError(
            f"psf of shape {tuple(psf.shape)} does not fit {x.shape[0]} image(s) of {x.shape[1]} "
            f"channel(s). Give ({axes}), (C, {axes}) for one a channel, or (N, 1, {axes}) for one "
            f"an image{hint}"
        )
    return kernel / kernel.sum(spatial_axes(x), keepdim=True)


def trimmed(psf: Tensor, dims: int) -> Tensor:
    """A large PSF without its empty surround, which would only widen the margins.

    This is the one place where a module waits for a value on a GPU.
    """
    is_large, is_readable = (
        max(psf.shape[-dims:]) > SMALL_PSF,
        can_overwrite(psf) and not psf.is_meta,
    )
    return crop_to_support(psf, dims) if is_large and is_readable else psf


def crop_to_support(psf: Tensor, dims: int) -> Tensor:
    sizes = psf.detach().abs()
    for dim in range(-dims, 0):
        peaks = sizes.movedim(dim, 0).flatten(1).amax(1)
        offsets = (peaks > 1e-8 * peaks.amax()).nonzero() - len(peaks) // 2
        reach = int(offsets.abs().max()) if len(offsets) else len(peaks)
        if 2 * reach + 1 < len(peaks):
            psf = psf.narrow(dim, len(peaks) // 2 - reach, 2 * reach + 1)
    return psf


def frequencies(like: Tensor, dim: int) -> Tensor:
    size = like.shape[dim]
    return torch.arange(size // 2 + 1 if dim == -1 else size, device=like.device)


def transfer_function(psf: Tensor, like: Tensor) -> Tensor:
    """The PSF's spectrum at the size of `like`, which may even be smaller than the PSF."""
    spectrum = torch.complex(psf, torch.zeros_like(psf))
    for dim in spatial_axes(like):
        offsets = torch.arange(psf.shape[dim], device=psf.device) - psf.shape[dim] // 2
        turns = (offsets[:, None] * frequencies(like, dim) % like.shape[dim]).to(psf.dtype)
        angles = turns * (-2 * math.pi / like.shape[dim])
        waves = torch.complex(angles.cos(), angles.sin())
        spectrum = (spectrum.transpose(dim, -1) @ waves).transpose(dim, -1)
    return spectrum


def laplacian(like: Tensor) -> Tensor:
    """The spectrum of the discrete Laplacian, negated: about |ω|² at low frequencies."""
    total = like.new_zeros(())
    for dim in spatial_axes(like):
        halves = frequencies(like, dim).to(like.dtype) * (math.pi / like.shape[dim])
        total = total + along((2 * halves.sin()) ** 2, dim)
    return total


def power(spectrum: Tensor) -> Tensor:
    return (spectrum.real * spectrum.real).addcmul(spectrum.imag, spectrum.imag)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """The circular convolution of `(N, C, ...)` images with the filter that has this spectrum."""
    axes = spatial_axes(x)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * response, x.shape[2:], axes)


def regularised_inverse(blur: Tensor, penalty: Tensor) -> Tensor:
    """H*/(|H|² + penalty). Where H is down to rounding error, it gives 0 even with no penalty."""
    return blur.conj() * _damped_reciprocal(power(blur), penalty)


@pointwise
def _damped_reciprocal(passed: Tensor, penalty: Tensor) -> Tensor:
    return 1 / (passed + penalty + (16 * torch.finfo(penalty.dtype).eps) ** 2)
