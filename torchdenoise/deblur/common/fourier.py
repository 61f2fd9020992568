"""PSFs and filters in the Fourier domain, in the one-sided layout of `torch.fft.rfftn`."""

import math

import torch
from torch import Tensor, nn

from ...backend.dispatch import can_overwrite, pointwise
from ...inputs.arguments import (
    MAX_PSF_SIZE,
    Numbers,
    checked_dims,
    limit_product,
    numbers,
    short_repr,
    to_default_dtype,
)
from ...inputs.images import working_dtype
from ...ops.axes import along, spatial_axes

SMALL_PSF = 64  # Side in pixels. Only larger PSFs are cropped to their support.
_MAX_ENTRIES = 2**30


def checked_psf(psf: Numbers, dims: int = 2) -> Tensor:
    """Validate the PSF and return a float copy, or the tensor itself if it needs gradients."""
    if max(getattr(psf, "shape", ())[-dims:], default=0) > MAX_PSF_SIZE:
        raise ValueError(
            f"psf must be at most {MAX_PSF_SIZE} pixels per side; got {short_repr(psf)}"
        )
    limit_product("the number of entries in psf", getattr(psf, "shape", ()), _MAX_ENTRIES)
    values, hw, axes = numbers("psf", psf, signed=True), psf_axes(dims), list(range(-dims, 0))
    if not 0 <= values.ndim - dims <= 2:
        raise ValueError(
            f"psf must have shape ({hw}), (C, {hw}) or (N, C, {hw}); got {tuple(values.shape)}"
        )
    sums_to_zero = values.sum(axes).abs() <= 1e-6 * values.abs().sum(axes)
    if not values.is_meta and sums_to_zero.any():
        raise ValueError("psf sums to 0, so it is not a blur and cannot be normalised to sum to 1")
    if isinstance(psf, Tensor) and psf.is_floating_point():
        return psf if psf.requires_grad or isinstance(psf, nn.Parameter) else psf.clone()
    return to_default_dtype(values)


def psf_axes(dims: int) -> str:
    return "h, w" if checked_dims(dims) == 2 else "d, h, w"


def psf_for(psf: Tensor, x: Tensor) -> Tensor:
    """Return the PSF normalised to sum to 1, with the axes of the `(N, C, ...)` images `x`."""
    kernel = trimmed(psf, x.ndim - 2).to(x.device, working_dtype(x))[(None,) * (x.ndim - psf.ndim)]
    if any(n not in (1, size) for n, size in zip(kernel.shape[:2], x.shape[:2], strict=True)):
        axes, hint = psf_axes(x.ndim - 2), ". For a stack, pass spatial_dims=3" * (x.ndim == 4)
        raise ValueError(
            f"psf of shape {tuple(psf.shape)} does not fit {x.shape[0]} image(s) of {x.shape[1]} "
            f"channel(s). Give ({axes}), (C, {axes}) for one per channel, or (N, 1, {axes}) for "
            f"one per image{hint}"
        )
    return kernel / kernel.sum(spatial_axes(x), keepdim=True)


def trimmed(psf: Tensor, dims: int) -> Tensor:
    """Crop the zero border of a large PSF, which would only enlarge the boundary extension.

    This is the only place where a module synchronises with a GPU to read a value.
    """
    is_large = max(psf.shape[-dims:]) > SMALL_PSF
    is_readable = can_overwrite(psf) and not psf.is_meta
    return crop_to_support(psf, dims) if is_large and is_readable else psf


def crop_to_support(psf: Tensor, dims: int) -> Tensor:
    magnitudes = psf.detach().abs()
    for dim in range(-dims, 0):
        peaks = magnitudes.movedim(dim, 0).flatten(1).amax(1)
        offsets = (peaks > 1e-8 * peaks.amax()).nonzero() - len(peaks) // 2
        radius = int(offsets.abs().max()) if len(offsets) else len(peaks)
        if 2 * radius + 1 < len(peaks):
            psf = psf.narrow(dim, len(peaks) // 2 - radius, 2 * radius + 1)
    return psf


def frequencies(like: Tensor, dim: int) -> Tensor:
    size = like.shape[dim]
    return torch.arange(size // 2 + 1 if dim == -1 else size, device=like.device)


def transfer_function(psf: Tensor, like: Tensor) -> Tensor:
    """Return the PSF's spectrum at the size of `like`, which may be smaller than the PSF."""
    spectrum = torch.complex(psf, torch.zeros_like(psf))
    for dim in spatial_axes(like):
        offsets = torch.arange(psf.shape[dim], device=psf.device) - psf.shape[dim] // 2
        phases = (offsets[:, None] * frequencies(like, dim) % like.shape[dim]).to(psf.dtype)
        angles = phases * (-2 * math.pi / like.shape[dim])
        waves = torch.complex(angles.cos(), angles.sin())
        spectrum = (spectrum.transpose(dim, -1) @ waves).transpose(dim, -1)
    return spectrum


def laplacian(like: Tensor) -> Tensor:
    """Return the negated spectrum of the discrete Laplacian: about |ω|² at low frequencies."""
    total = like.new_zeros(())
    for dim in spatial_axes(like):
        half_angles = frequencies(like, dim).to(like.dtype) * (math.pi / like.shape[dim])
        total = total + along((2 * half_angles.sin()) ** 2, dim)
    return total


def power(spectrum: Tensor) -> Tensor:
    return (spectrum.real * spectrum.real).addcmul(spectrum.imag, spectrum.imag)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """Circularly convolve `(N, C, ...)` images with the filter that has this frequency response."""
    axes = spatial_axes(x)
    return torch.fft.irfftn(torch.fft.rfftn(x, dim=axes) * response, x.shape[2:], axes)


def regularised_inverse(blur: Tensor, penalty: Tensor) -> Tensor:
    """Return H*/(|H|² + penalty). It is 0 where H is only rounding error, even with no penalty."""
    return blur.conj() * _damped_reciprocal(power(blur), penalty)


@pointwise
def _damped_reciprocal(blur_power: Tensor, penalty: Tensor) -> Tensor:
    return 1 / (blur_power + penalty + (16 * torch.finfo(penalty.dtype).eps) ** 2)
