"""The maximum-likelihood iteration of Richardson (1972) and Lucy (1974)."""

from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Tensor

from ...backend.dispatch import checkpointed
from ...ops.axes import spatial_axes
from ...ops.borders import crop_to
from ...ops.guarded import safe_divisor
from ...ops.statistics import plane_mean
from .boundary import extension_sizes, pad_ends
from .fourier import filtered, transfer_function
from .observation import Observation

Iterates = Iterator[tuple[Tensor, Tensor]]
"""Estimates of the sharp image, each with its data residual (observed minus reblurred)."""

_MIN_COVERAGE = 1e-3  # A pixel that sends less of its light into the frame changes slowly.
_GLARE_STEPS = 12


def richardson_lucy_iterates(
    observed: Observation,
    psf: Tensor,
    background: Tensor,
    shift: Tensor,
    border: str,
    accelerate: bool,
) -> Iterates:
    """Yield each estimate x ← x·hᵀ∗(y/(h∗x + b)), plus the background b, and its data residual.

    `shift` is added to the numerator and the denominator to keep them non-negative. Beyond the
    borders, x is estimated from the light that it adds to the frame (Bertero and Boccacci 2005).
    """
    y, size, dims = observed.pixels, tuple(observed.pixels.shape[2:]), observed.pixels.ndim - 2
    extension = [0] * dims if border == "periodic" else extension_sizes(y, psf)
    inside = pad_ends(y.new_ones([1, 1, *size]), extension)
    blur = transfer_function(psf, inside)
    missing = observed.missing
    valid = inside if missing is None else pad_ends((~missing).to(y.dtype), extension)
    coverage: Tensor | float = filtered(valid, blur.conj()).clamp(min=_MIN_COVERAGE)
    support, base_gain = torch.ones_like(inside), torch.ones_like(inside)
    if border == "zero":
        coverage, support, base_gain = 1.0, inside, filtered(inside, blur.conj())
    # The rounding error of the FFTs is proportional to the brightest pixel.
    peak = (y + shift).amax(spatial_axes(y), keepdim=True)
    floor = 8 * torch.finfo(y.dtype).eps * safe_divisor(peak)
    first = crop_to(y, (1,) * dims)
    start = (first + plane_mean(y - first, dims) - background).maximum(floor)
    x = previous = start * support
    for step in count():
        blurred = crop_to(filtered(x - start, blur), size) + (start + background)
        residual = observed.mask_residual(y - blurred)
        yield torch.addcmul(background, crop_to(x, size), peak.sign()), residual
        relative_residual = pad_ends(residual / (blurred + shift).maximum(floor), extension)
        x = x * (base_gain + filtered(relative_residual, blur.conj()) / coverage).clamp(min=0)
        if accelerate:  # Nesterov's momentum on the logarithm, which keeps x positive.
            x = x.maximum(floor)
            growth = (x / previous.maximum(floor)).clamp(0.5, 2.0)
            x, previous = x * growth ** (step / (step + 3)), x


def add_deblurred_glare(result: Tensor, observed: Observation, psf: Tensor, border: str) -> Tensor:
    """Deblur the glare separately and add it back. It is non-negative on black, so cannot ring."""
    if observed.glare is None:
        return result
    return result + _deblur_glare(observed.glare, observed.saturated, psf, border)


@checkpointed
def _deblur_glare(glare: Tensor, saturated: Tensor | None, psf: Tensor, border: str) -> Tensor:
    lights, zero = Observation(glare, saturated=saturated), glare.new_zeros(())
    iterates = richardson_lucy_iterates(lights, psf, zero, zero, border, True)
    return estimate_at(_GLARE_STEPS, iterates)


def estimate_at(index: int, estimates: Iterates) -> Tensor:
    return next(islice(estimates, index, None))[0]
