"""A description of real noise: its level by channel, scale, orientation, brightness and place."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..backend.records import with_fields
from ..backend.tables import constant, table
from ..ops.axes import along
from ..ops.borders import crop_to
from ..ops.color import to_opponent
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.knots import curve_at
from ..ops.windows import window_mean
from ..tiling.slices import map_tensors, of_slices
from ..tiling.tiles import Tile

SCALES = 4
WAVELET = "sym4"
# The share of a pixel's noise variance that each scale holds; the last stands for all coarser ones.
SHARES = (3 / 4, 3 / 16, 3 / 64, 1 / 64)


def local_brightness(channels: Tensor, opponent: bool) -> Tensor:
    guide = channels[:, :1] if opponent else channels
    first = crop_to(guide.detach(), (1, 1))  # Kept out of the sums, as `levelled` explains.
    return window_mean(guide - first, 5) + first


@pointwise
def _among_knots(brightness: Tensor, darkest: Tensor, slope: Tensor, last: int) -> Tensor:
    return ((brightness - darkest) * slope).clamp(0, last)


class NoiseProfile(NamedTuple):
    """The noise in `(N, C, H, W)` images, in their units. It can be passed as `sigma`.

    That of `(N, C, D, H, W)` volumes describes each slice, and has the axis D after C throughout.

    Args:
        scales: `(N, C, 4)` σ in the wavelet bands of each scale, finest first. All are equal for
            white noise.
        curve: `(N, C, K)` factors on those, at K evenly spaced levels of brightness.
        darkest: `(N, C or 1, 1, 1)` the brightness of the curve's first entry.
        brightest: That of its last.
        opponent: Whether the channels are luminance and chroma. If so, brightness is that of the
            luminance, (R + G + B)/√3; otherwise each channel has its own.
        orientation: `(N, C, 4, 3)` factors for each scale's LH, HL and HH band. Row offsets raise
            LH, and column offsets HL. None is 1.
        place: `(N, C, h, w)` factors by place, stretched to cover the image. None is 1.
        clipping: `(N, C or 1, 2)` the values at which the noisy image was cut off, below and
            above, or ∓∞. `AutoDenoiser` corrects the bias of that. None is no clipping.
        toning: `(N, C or 1)` from 0 to 1, how surely the noise went through a camera's tone curve.
            `AutoDenoiser` corrects the bias of that too. None is 0.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 64).expand(3, 64, 64), 0.1)
        >>> profile = td.AutoDenoiser().noise_profile(noisy)
        >>> profile.scales.shape
        torch.Size([1, 3, 4])
        >>> result = td.MixedPriorBayes()(noisy, profile)
    """

    scales: Tensor
    curve: Tensor
    darkest: Tensor
    brightest: Tensor
    opponent: bool
    orientation: Tensor | None = None
    place: Tensor | None = None
    clipping: Tensor | None = None
    toning: Tensor | None = None

    @property
    def sigma(self) -> Tensor:
        """`(N, C)` the standard deviation of a pixel's noise, where all factors are 1."""
        return safe_sqrt((self.scales.square() * constant(SHARES, self.scales)).sum(-1))

    @property
    def spectrum(self) -> Tensor:
        """`(N, C, 4)` each scale's variance in units of `sigma`²."""
        return (self.scales / safe_divisor(self.sigma)[..., None]).square().clamp(min=1e-3)

    @property
    def band_spectrum(self) -> Tensor:
        """`(N, C, 4, 3 or 1)` the same by orientation."""
        if self.orientation is None:
            return self.spectrum[..., None]
        return self.spectrum[..., None] * self.orientation.square().clamp(min=1e-2)

    def sigma_map(self, channels: Tensor) -> Tensor:
        """The standard deviation of the noise at each pixel of the profile's channels."""
        brightness = local_brightness(channels, self.opponent)
        last = self.curve.shape[-1] - 1
        span = safe_divisor(self.brightest - self.darkest)
        knot = _among_knots(brightness, self.darkest, last / span, last).flatten(-2)
        # Between knots it is the variance that runs straight, as that of shot noise does.
        levels = (self.curve * self.sigma[..., None]).square().expand(*channels.shape[:-2], -1)
        sigma = safe_sqrt(curve_at(levels, knot)).reshape(channels.shape)
        place = self._place_at(channels.shape[-2:])
        return sigma if place is None else sigma * place

    def _knots(self) -> Tensor:
        """The brightness of each entry of `curve`."""
        steps = torch.linspace(
            0, 1, self.curve.shape[-1], dtype=self.curve.dtype, device=self.curve.device
        )
        return self.darkest[..., 0] + (self.brightest - self.darkest)[..., 0] * steps

    def _place_at(self, size: Sequence[int]) -> Tensor | None:
        """`place` at each pixel of planes of this size."""
        everything = [slice(0, side) for side in size]
        return None if self.place is None else _stretched(self.place, size, everything)

    def pixel_variance(self, image: Tensor) -> Tensor:
        """The noise variance in the image's own channels. Red, green and blue share one map."""
        if not self.opponent:
            return self.sigma_map(image).square()
        return self.sigma_map(to_opponent(image)).square().mean(1, keepdim=True)

    def checked_for(self, shape: torch.Size, like: Tensor) -> "NoiseProfile":
        """The profile, if it fits this shape, in the dtype and on the device of `like`."""
        count, channels = self.scales.shape[:2]
        if count not in (1, shape[0]) or channels != shape[1]:
            raise ValueError(
                f"sigma is a noise profile of {count} image(s) of {channels} channel(s), "
                f"which does not fit {shape[0]} of {shape[1]}"
            )
        slices = list(self.scales.shape[2:-1])
        if slices not in ([], list(shape[2:-2]), [1] * (len(shape) - 4)):
            raise ValueError(
                f"sigma is the noise profile of a volume of {slices[0]} slice(s), "
                f"which does not fit images of size {tuple(shape[2:])}"
            )
        serves_each_slice = len(shape) == 5 and not slices
        return map_tensors(lambda v: (v[:, :, None] if serves_each_slice else v).to(like), self)


def noise_in_tile(tile: Tile, noise: Any) -> Any:
    """σ, a map of it or a profile, for what a tile reads."""
    if tile.is_whole or not isinstance(noise, NoiseProfile):
        return tile.of(noise)
    if len(tile.size) == 3:
        noise = map_tensors(partial(of_slices, tile.read[0]), noise)
    if noise.place is None:
        return noise
    return with_fields(noise, place=_stretched(noise.place, tile.size[-2:], tile.read[-2:]))


def pixel_sigma(noise: Any, x: Tensor) -> Any:
    """For a method that cannot use a profile, its σ map for the image `x`. A σ is unchanged."""
    return safe_sqrt(noise.pixel_variance(x.detach())) if isinstance(noise, NoiseProfile) else noise


def _stretched(place: Tensor, size: Sequence[int], part: Sequence[slice]) -> Tensor:
    """A part of a map, once that is interpolated to `size`."""
    for dim in (-1, -2):  # Columns while the map is small, as a CPU is slow to index those.
        side, span = size[dim], part[dim]
        start, stop, cells = span.start, min(span.stop, side), place.shape[dim]
        if cells == side:
            place = place.narrow(dim, start, stop - start)
            continue
        key = start, stop, side, cells
        before, after = (place.index_select(dim, table(place, _cells, *key, k)) for k in (0, 1))
        weights = table(place, _fractions, *key)
        place = before.lerp(after, along(weights, dim))
    return place


def _positions(start: int, stop: int, side: int, cells: int) -> np.ndarray:
    """Where these pixels lie among the centres of the cells."""
    pixels = np.arange(start, stop).astype(np.float64)
    return np.clip((pixels + 0.5) * cells / side - 0.5, 0, cells - 1)


def _cells(start: int, stop: int, side: int, cells: int, offset: int) -> np.ndarray:
    return np.minimum(_positions(start, stop, side, cells).astype(np.int64) + offset, cells - 1)


def _fractions(start: int, stop: int, side: int, cells: int) -> np.ndarray:
    return _positions(start, stop, side, cells) % 1
