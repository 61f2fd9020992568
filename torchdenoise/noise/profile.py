"""A model of real noise: its level by channel, scale, orientation, brightness and position."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..backend.records import with_fields
from ..backend.tables import constant
from ..ops.borders import crop_to
from ..ops.color import opponent_sigma, to_opponent
from ..ops.guarded import safe_divisor, safe_sqrt, scaled_sqrt
from ..ops.interpolation import upsample_region
from ..ops.knots import curve_at
from ..ops.windows import window_mean
from ..tiling.slices import map_tensors, select_slices
from ..tiling.tiles import Tile

SCALES = 4
WAVELET = "sym4"
# The fraction of a pixel's noise variance in each scale. The last includes all coarser scales.
SCALE_WEIGHTS = (3 / 4, 3 / 16, 3 / 64, 1 / 64)


def local_brightness(channels: Tensor, opponent: bool) -> Tensor:
    guide = channels[:, :1] if opponent else channels
    first = crop_to(guide.detach(), (1, 1))  # In TF32, a large offset would hide the detail.
    return window_mean(guide - first, 5) + first


@pointwise
def _knot_position(brightness: Tensor, darkest: Tensor, slope: Tensor, last: int) -> Tensor:
    return ((brightness - darkest) * slope).clamp(0, last)


@pointwise
def _mean_variance(*maps: Tensor) -> Tensor:
    """Of three channels, from their variances and then their factors on σ."""
    terms = [maps[k] * maps[k + 3].square() for k in range(3)]
    return (terms[0] + terms[1] + terms[2]) / 3


class NoiseProfile(NamedTuple):
    """The noise in `(N, C, H, W)` images, in their units. It can be passed as `sigma`.

    The profile of `(N, C, D, H, W)` volumes describes each slice: every tensor has D after C.

    Args:
        scales: `(N, C, 4)` σ in the wavelet bands of each scale, finest first. All are equal for
            white noise.
        curve: `(N, C, K)` factors on `scales`, at K evenly spaced levels of brightness.
        darkest: `(N, C or 1, 1, 1)` the brightness of the curve's first entry.
        brightest: The brightness of the curve's last entry.
        opponent: Whether the channels are luminance and chroma. If so, brightness is that of the
            luminance, (R + G + B)/√3; otherwise each channel has its own.
        orientation: `(N, C, 4, 3)` factors for each scale's LH, HL and HH band. Row offsets raise
            LH, and column offsets HL. None means 1.
        place: `(N, C, h, w)` factors by position, interpolated to the image size. None means 1.
        clipping: `(N, C or 1, 2)` the lower and upper values at which the noisy image was clipped,
            or ∓∞. `AutoDenoiser` corrects the resulting bias. None means no clipping.
        toning: `(N, C or 1)` the confidence, from 0 to 1, that the noise went through a camera's
            tone curve. `AutoDenoiser` corrects the resulting bias too. None means 0.

    See Also:
        - `analyze`: Measures the profile of an image, and describes it in words.
        - `estimate_sigma`: Gives one level per channel, which is enough for white noise.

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
        """The `(N, C)` standard deviation of a pixel's noise, where all factors are 1."""
        return self._sigma()

    @property
    def spectrum(self) -> Tensor:
        """The `(N, C, 4)` noise variance of each scale, in units of `sigma`²."""
        return self._spectrum()

    @property
    def band_spectrum(self) -> Tensor:
        """The `(N, C, 4, 3 or 1)` variance of each scale and orientation, in units of `sigma`²."""
        return self._band_spectrum()

    # Modules call these three methods: older compilers cannot trace a property of a named tuple.
    def _sigma(self) -> Tensor:
        peak = safe_divisor(self.scales.detach().amax(-1))  # Squares in physical units may not fit.
        shares = (self.scales / peak[..., None]).square() * constant(SCALE_WEIGHTS, self.scales)
        return peak * safe_sqrt(shares.sum(-1))

    def _spectrum(self) -> Tensor:
        return (self.scales / safe_divisor(self._sigma())[..., None]).square().clamp(min=1e-3)

    def _band_spectrum(self) -> Tensor:
        if self.orientation is None:
            return self._spectrum()[..., None]
        return self._spectrum()[..., None] * self.orientation.square().clamp(min=1e-2)

    def sigma_map(self, channels: Tensor) -> Tensor:
        """Return the standard deviation of the noise at each pixel of the profile's channels."""
        return scaled_sqrt(*self._variance_factors(channels))

    def _variance_factors(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variance by brightness at each pixel, and the factor on σ by position."""
        brightness = local_brightness(channels, self.opponent)
        last = self.curve.shape[-1] - 1
        span = safe_divisor(self.brightest - self.darkest)
        knot = _knot_position(brightness, self.darkest, last / span, last).flatten(-2)
        # The variance, not σ, is interpolated linearly, because that is exact for shot noise.
        levels = (self.curve * self._sigma()[..., None]).square().expand(*channels.shape[:-2], -1)
        place = self._place_at(channels.shape[-2:])
        place = levels.new_ones([1] * channels.ndim) if place is None else place
        return curve_at(levels, knot).reshape(channels.shape), place

    def _knots(self) -> Tensor:
        """Return the brightness of each entry of `curve`."""
        curve = self.curve
        steps = torch.linspace(0, 1, curve.shape[-1], dtype=curve.dtype, device=curve.device)
        return self.darkest[..., 0] + (self.brightest - self.darkest)[..., 0] * steps

    def _place_at(self, size: Sequence[int]) -> Tensor | None:
        """Interpolate `place` to each pixel of an image of this size."""
        everything = [slice(0, side) for side in size]
        return None if self.place is None else upsample_region(self.place, size, everything)

    def pixel_variance(self, image: Tensor) -> Tensor:
        """Return the noise variance map in the image's own channels. R, G and B share one map."""
        if not self.opponent:
            return self.sigma_map(image).square()
        variance, place = self._variance_factors(to_opponent(image))
        return _mean_variance(*variance.split(1, 1), *place.expand_as(variance).split(1, 1))

    def checked_for(self, shape: torch.Size, like: Tensor) -> "NoiseProfile":
        """Check that the profile fits `shape`, and return it in the dtype and device of `like`."""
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
        add_depth_axis = len(shape) == 5 and not slices
        return map_tensors(lambda v: (v[:, :, None] if add_depth_axis else v).to(like), self)


def plain_profile(scales: Tensor, opponent: bool) -> NoiseProfile:
    """Noise that depends on neither brightness nor position, from σ by scale or one for all."""
    ones = torch.ones_like(scales[..., :1])
    scales, curve = scales.expand(*ones.shape[:-1], SCALES), ones.expand(*ones.shape[:-1], 2)
    brightest = ones[:, :1, ..., None]
    return NoiseProfile(scales, curve, 0 * brightest, brightest, opponent)


def with_scaled_chroma(noise: Any, factor: float) -> NoiseProfile:
    """Scale the noise of both chroma channels. `noise` is a profile or the σ of RGB images."""
    if not isinstance(noise, NoiseProfile):
        place = opponent_sigma(noise).expand(-1, 3, *noise.shape[2:])
        noise = with_fields(plain_profile(torch.ones_like(place[..., :1, 0]), True), place=place)
    curve = torch.cat([noise.curve[:, :1], factor * noise.curve[:, 1:]], 1)
    return with_fields(noise, curve=curve)


def noise_in_tile(tile: Tile, noise: Any) -> Any:
    """Restrict σ, a σ map or a profile to the region that a tile reads."""
    if tile.is_whole or not isinstance(noise, NoiseProfile):
        return tile.of(noise)
    if len(tile.size) == 3:
        noise = map_tensors(partial(select_slices, tile.read[0]), noise)
    if noise.place is None:
        return noise
    return with_fields(noise, place=upsample_region(noise.place, tile.size[-2:], tile.read[-2:]))


def pixel_sigma(noise: Any, x: Tensor) -> Any:
    """Convert a profile to a σ map for `x`, for methods that need one. A plain σ is unchanged."""
    return safe_sqrt(noise.pixel_variance(x.detach())) if isinstance(noise, NoiseProfile) else noise
