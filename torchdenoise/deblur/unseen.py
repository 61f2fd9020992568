"""Pixels whose true value was not recorded: missing ones, and highlights that were clipped."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.seam import may_read, recomputed
from ..inputs.arguments import WIDEST_WINDOW
from ..inputs.images import as_float, either, not_finite
from ..ops.axes import spatial_axes
from ..ops.blocks import block_mean, enlarged
from ..ops.borders import corner
from ..ops.color import same
from ..ops.guarded import nonzero
from ..ops.windows import window_sum

_LEAK = 0.03  # How far a clipped pixel is believed. It may be a plateau that has no noise.
_RIPPLE = 0.03  # Of the range: how far a JPEG leaves clipped pixels under the top.
_WIDE = 0.1  # With this share of the pixels, the top is paper or sky, and nothing is whiter.
_RIM = 5  # The window around a cliff that is not believed at all.


class Frame(NamedTuple):
    """Float `(N, C, H, W)` images, and maps of their shape. None is one known to be empty.

    Attributes:
        pixels: With a smooth guess for those that are missing.
        missing: Where they were NaN or infinite, or are lost in glare.
        clipped: Where they were the least that the light can have been.
        glare: The light that was taken out: that of lamps and glints far beyond the range.
    """

    pixels: Tensor
    missing: Tensor | None = None
    clipped: Tensor | None = None
    glare: Tensor | None = None

    def trusted(self, misfit: Tensor) -> Tensor:
        """Of the pixels less a prediction of them, the part that speaks against it."""
        if self.clipped is not None:
            misfit = torch.where(self.clipped, F.leaky_relu(misfit, _LEAK), misfit)
        return misfit if self.missing is None else misfit.masked_fill(self.missing, 0)

    def with_flat_holes(self) -> Tensor:
        """The pixels, with the inside of each hole black, which the noise estimator passes over."""
        if self.missing is None:
            return self.pixels
        darkest = self.pixels.amin(spatial_axes(self.pixels), keepdim=True)
        return torch.where(_near(~self.missing, 3, self.pixels), self.pixels, darkest)


class Recording(NamedTuple):
    """Whole images of any dtype, their PSF, and the ends of each plane's range.

    Attributes:
        missing: Where they are NaN or infinite, if anywhere.
        ceiling: From where on pixels count as clipped. Infinite, or None, if none do.
        white: What no result may exceed; likewise.
        whole: The frame, kept for images that are not tiled.
    """

    x: Tensor
    psf: Tensor
    darkest: Tensor
    missing: Tensor | None = None
    ceiling: Tensor | None = None
    white: Tensor | None = None
    whole: Frame | None = None

    def frame(self, part: Callable[[Tensor], Tensor] = same) -> Frame:
        """Of what `part` cuts out of the images."""

        def cut(values: Tensor | None) -> Any:
            return None if values is None else part(values)

        if self.whole is None:
            return self._framed(as_float(part(self.x)), cut(self.missing))
        return Frame(*[cut(values) for values in self.whole])

    def limited(self, result: Tensor) -> Tensor:
        return result if self.white is None else result.minimum(self.white)

    def _framed(self, x: Tensor, missing: Tensor | None) -> Frame:
        missing = None if missing is None else _unless_empty(missing)
        x = x if missing is None else _filled(x, missing)
        clipped = None if self.ceiling is None else _unless_empty(x >= self.ceiling)
        lost = None if clipped is None else self._lost_in_glare(x.detach(), clipped)
        if lost is None:
            return Frame(x, missing, clipped)
        missing = either(missing, lost)
        pixels = _filled(x, missing)
        return Frame(pixels, missing, clipped, (x - pixels).relu())

    def _lost_in_glare(self, x: Tensor, clipped: Tensor) -> Tensor | None:
        """Where clipped pixels end in a steeper cliff than the blur leaves within the range."""
        axes, cliffs = spatial_axes(x), torch.zeros_like(clipped)
        span = x.amax(axes, keepdim=True) - self.darkest.detach()
        for dim in axes:
            others = [axis for axis in axes if axis != dim]
            steepest = 1.2 * span * self.psf.detach().sum(others, True).amax(dim, True)
            steps = x.diff(dim=dim, prepend=x.narrow(dim, 0, 1), append=x.narrow(dim, -1, 1))
            rise, fall = (steps.narrow(dim, k, x.shape[dim]) for k in (0, 1))
            cliffs = cliffs | (clipped & (torch.maximum(rise, -fall) > steepest))
        if self.white is not None:  # On paper, thin lines are steep for their faded contrast.
            cliffs = cliffs & self.white.isinf()
        if _unless_empty(cliffs) is None:
            return None
        width = min(max(self.psf.shape[2:]) | 1, WIDEST_WINDOW)
        lost = _near(cliffs, _RIM, x) | (clipped & _near(cliffs, width, x))
        # A lamp that is sharpened in some colours only would change its hue.
        return lost.any(1, keepdim=True).expand_as(lost) if x.shape[1] == 3 else lost


def recording_of(x: Tensor, psf: Tensor) -> Recording:
    # PyTorch cannot compare the wider unsigned integers.
    low = high = x if x.dtype == torch.uint8 else as_float(x)
    if (missing := not_finite(x)) is not None:
        low, high = low.masked_fill(missing, torch.inf), high.masked_fill(missing, -torch.inf)
    axes = spatial_axes(x)
    darkest, top = low.amin(axes, keepdim=True), high.detach().amax(axes, keepdim=True)
    # The brightest pixel is only that, unless its neighbour ties with it.
    at_top = (high == top) & (top > darkest)
    tied = torch.stack([_has_pair(at_top, dim) for dim in axes]).any(0).reshape(top.shape)
    darkest = as_float(darkest).nan_to_num(posinf=0)
    ceiling = as_float(top).lerp(darkest.detach(), _RIPPLE).masked_fill(~tied, torch.inf)
    if _unless_empty(tied) is None:
        return Recording(x, psf, darkest, missing)
    is_wide = at_top.sum(axes, keepdim=True) > _WIDE * math.prod(x.shape[2:])
    white = as_float(top).masked_fill(~is_wide, torch.inf)
    return Recording(x, psf, darkest, missing, ceiling, white)


def _near(mask: Tensor, window: int, like: Tensor) -> Tensor:
    return window_sum(mask.to(like.dtype), window, 1, like.ndim - 2) > 0.5


def _has_pair(mask: Tensor, dim: int) -> Tensor:
    count = mask.shape[dim] - 1
    return (mask.narrow(dim, 0, count) & mask.narrow(dim, 1, count)).flatten(2).any(2)


def _unless_empty(mask: Tensor) -> Tensor | None:
    return None if may_read(mask) and not mask.any() else mask


@recomputed
def _filled(x: Tensor, missing: Tensor) -> Tensor:
    """Each hole gets the mean of the known pixels around it, from as far as it takes."""
    x = x.masked_fill(missing, 0)
    return torch.where(missing, _local_means(x, (~missing).to(x.dtype)), x)


def _local_means(sums: Tensor, counts: Tensor) -> Tensor:
    if max(sums.shape[2:]) == 1:
        return sums / nonzero(counts)
    padding = [side for size in sums.shape[:1:-1] for side in (0, size % 2)]
    block = (2,) * (sums.ndim - 2)
    halved = (block_mean(F.pad(v, padding), block) for v in (sums, counts))
    coarse = corner(enlarged(_local_means(*halved), block), tuple(sums.shape[2:]))
    # A trace of the coarser mean stands in where nothing is known.
    return window_sum(sums + 1e-3 * coarse, 3) / window_sum(counts + 1e-3, 3)
