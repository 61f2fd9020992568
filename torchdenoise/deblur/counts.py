"""The iteration of Richardson (1972) and Lucy (1974), towards the likeliest positive image."""

from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Tensor

from ..backend.seam import recomputed
from ..ops.axes import spatial_axes
from ..ops.borders import corner
from ..ops.guarded import nonzero
from ..ops.statistics import plane_mean
from .fourier import filtered, transfer_function
from .margins import margins_for, padded
from .unseen import Frame

Iterates = Iterator[tuple[Tensor, Tensor]]
"""Estimates of the sharp image, each with what was observed less its blur."""

_LEAST_SEEN = 1e-3  # A pixel that sends less of its light into the frame changes more slowly.
_GLARE_STEPS = 12


def iterates(
    frame: Frame, psf: Tensor, background: Tensor, shift: Tensor, border: str, accelerate: bool
) -> Iterates:
    """Each estimate x ← x·hᵀ∗(y/(h∗x + b)), with the background b added back, and its misfit.

    `shift` is added to both sides of the ratio, and keeps them from being negative. Past the
    borders x is unknown, and is fitted to the light it sends in (Bertero and Boccacci 2005).
    """
    y, size, dims = frame.pixels, tuple(frame.pixels.shape[2:]), frame.pixels.ndim - 2
    margins = [0] * dims if border == "periodic" else margins_for(y, psf)
    inside = padded(y.new_ones([1, 1, *size]), margins)
    blur = transfer_function(psf, inside)
    seen = inside if frame.missing is None else padded((~frame.missing).to(y.dtype), margins)
    share: Tensor | float = filtered(seen, blur.conj()).clamp(min=_LEAST_SEEN)
    support, kept = torch.ones_like(inside), torch.ones_like(inside)
    if border == "zero":
        share, support, kept = 1.0, inside, filtered(inside, blur.conj())
    # Rounding in the transforms is relative to the brightest pixel.
    peak = (y + shift).amax(spatial_axes(y), keepdim=True)
    least = 8 * torch.finfo(y.dtype).eps * nonzero(peak)
    first = corner(y, (1,) * dims)
    start = (first + plane_mean(y - first, dims) - background).maximum(least)
    x = earlier = start * support
    for step in count():
        blurred = corner(filtered(x - start, blur), size) + (start + background)
        misfit = frame.trusted(y - blurred)
        yield torch.addcmul(background, corner(x, size), peak.sign()), misfit
        excess = padded(misfit / (blurred + shift).maximum(least), margins)
        x = x * (kept + filtered(excess, blur.conj()) / share).clamp(min=0)
        if accelerate:  # Nesterov's momentum on the logarithm, which keeps x positive.
            x = x.maximum(least)
            growth = (x / earlier.maximum(least)).clamp(0.5, 2.0)
            x, earlier = x * growth ** (step / (step + 3)), x


def with_sharp_glare(result: Tensor, frame: Frame, psf: Tensor, border: str) -> Tensor:
    """Add the lights that were set aside. Being positive on black, they cannot ring here."""
    if frame.glare is None:
        return result
    return result + _sharpened(frame.glare, frame.clipped, psf, border)


@recomputed
def _sharpened(glare: Tensor, clipped: Tensor | None, psf: Tensor, border: str) -> Tensor:
    lights, black = Frame(glare, clipped=clipped), glare.new_zeros(())
    return estimate_at(_GLARE_STEPS, iterates(lights, psf, black, black, border, True))


def estimate_at(index: int, estimates: Iterates) -> Tensor:
    return next(islice(estimates, index, None))[0]
