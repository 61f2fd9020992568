"""The iteration of Richardson (1972) and Lucy (1974), towards the likeliest positive image."""

from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Tensor

from ...backend.dispatch import recomputed
from ...ops.axes import spatial_axes
from ...ops.borders import crop_to
from ...ops.guarded import safe_divisor
from ...ops.statistics import plane_mean
from .boundary import extension_sizes, pad_ends
from .fourier import filtered, transfer_function
from .observation import Observation

Iterates = Iterator[tuple[Tensor, Tensor]]
"""Estimates of the sharp image, each with what was observed less its blur."""

_LEAST_SEEN = 1e-3  # A pixel that sends less of its light into the frame changes more slowly.
_GLARE_STEPS = 12


def richardson_lucy_iterates(
    observed: Observation,
    psf: Tensor,
    background: Tensor,
    shift: Tensor,
    border: str,
    accelerate: bool,
) -> Iterates:
    """Each estimate x ← x·hᵀ∗(y/(h∗x + b)), with the background b added back, and its misfit.

    `shift` is added to both sides of the ratio, and keeps them from being negative. Past the
    borders x is unknown, and is fitted to the light it sends in (Bertero and Boccacci 2005).
    """
    y, size, dims = observed.pixels, tuple(observed.pixels.shape[2:]), observed.pixels.ndim - 2
    margins = [0] * dims if border == "periodic" else extension_sizes(y, psf)
    inside = pad_ends(y.new_ones([1, 1, *size]), margins)
    blur = transfer_function(psf, inside)
    seen = (
        inside if observed.missing is None else pad_ends((~observed.missing).to(y.dtype), margins)
    )
    share: Tensor | float = filtered(seen, blur.conj()).clamp(min=_LEAST_SEEN)
    support, kept = torch.ones_like(inside), torch.ones_like(inside)
    if border == "zero":
        share, support, kept = 1.0, inside, filtered(inside, blur.conj())
    # Rounding in the transforms is relative to the brightest pixel.
    peak = (y + shift).amax(spatial_axes(y), keepdim=True)
    least = 8 * torch.finfo(y.dtype).eps * safe_divisor(peak)
    first = crop_to(y, (1,) * dims)
    start = (first + plane_mean(y - first, dims) - background).maximum(least)
    x = earlier = start * support
    for step in count():
        blurred = crop_to(filtered(x - start, blur), size) + (start + background)
        residual = observed.masked(y - blurred)
        yield torch.addcmul(background, crop_to(x, size), peak.sign()), residual
        excess = pad_ends(residual / (blurred + shift).maximum(least), margins)
        x = x * (kept + filtered(excess, blur.conj()) / share).clamp(min=0)
        if accelerate:  # Nesterov's momentum on the logarithm, which keeps x positive.
            x = x.maximum(least)
            growth = (x / earlier.maximum(least)).clamp(0.5, 2.0)
            x, earlier = x * growth ** (step / (step + 3)), x


def with_sharp_glare(result: Tensor, observed: Observation, psf: Tensor, border: str) -> Tensor:
    """Add the lights that were set aside. Being positive on black, they cannot ring here."""
    if observed.glare is None:
        return result
    return result + _sharpened(observed.glare, observed.saturated, psf, border)


@recomputed
def _sharpened(glare: Tensor, saturated: Tensor | None, psf: Tensor, border: str) -> Tensor:
    lights, black = Observation(glare, saturated=saturated), glare.new_zeros(())
    return estimate_at(
        _GLARE_STEPS, richardson_lucy_iterates(lights, psf, black, black, border, True)
    )


def estimate_at(index: int, estimates: Iterates) -> Tensor:
    return next(islice(estimates, index, None))[0]
