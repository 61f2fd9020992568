"""A description of real noise: its level by channel, by scale and by brightness."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.borders import corner
from ..ops.guarded import nonzero, root
from ..ops.windows import window_mean

SCALES = 4
WAVELET = "sym4"
# The share of a pixel's noise variance that each scale holds; the last stands for all coarser ones.
SHARES = (3 / 4, 3 / 16, 3 / 64, 1 / 64)


def local_brightness(channels: Tensor, opponent: bool) -> Tensor:
    guide = channels[:, :1] if opponent else channels
    first = corner(guide.detach(), (1, 1))  # Kept out of the sums, as `levelled` explains.
    return window_mean(guide - first, 5) + first


class NoiseProfile(NamedTuple):
    """The noise in `(N, C, H, W)` images, in their units. It can be passed as `sigma`.

    Attributes:
        scales: `(N, C, 4)` σ in the wavelet bands of each scale, finest first. All are equal for
            white noise.
        curve: `(N, C, K)` factors on those, at K evenly spaced levels of brightness.
        darkest, brightest: `(N, C or 1, 1, 1)` the brightness of the curve's first and last entry.
        opponent: Whether the channels are luminance and chroma. If so, brightness is that of the
            luminance, (R + G + B)/√3; otherwise each channel has its own.
    """

    scales: Tensor
    curve: Tensor
    darkest: Tensor
    brightest: Tensor
    opponent: bool

    @property
    def sigma(self) -> Tensor:
        """`(N, C)` the standard deviation of a pixel's noise, where the curve is 1."""
        parts = [share * self.scales[..., j].square() for j, share in enumerate(SHARES)]
        return root(torch.stack(parts).sum(0))

    @property
    def spectrum(self) -> Tensor:
        """`(N, C, 4)` each scale's variance in units of `sigma`²."""
        return (self.scales / nonzero(self.sigma)[..., None]).square().clamp(min=1e-3)

    def sigma_map(self, channels: Tensor) -> Tensor:
        """The standard deviation of the noise at each pixel of the profile's channels."""
        brightness = local_brightness(channels, self.opponent)
        last = self.curve.shape[-1] - 1
        span = nonzero(self.brightest - self.darkest)
        place = ((brightness - self.darkest) * (last / span)).clamp(0, last).flatten(2)
        below = place.nan_to_num().floor().clamp(max=last - 1)
        index = below.long().expand(-1, channels.shape[1], -1)
        # Between knots it is the variance that runs straight, as that of shot noise does.
        levels = (self.curve * self.sigma[..., None]).square().expand(channels.shape[0], -1, -1)
        variance = levels.gather(2, index).lerp(levels[..., 1:].gather(2, index), place - below)
        return root(variance).reshape(channels.shape)

    def checked_for(self, shape: torch.Size, like: Tensor) -> "NoiseProfile":
        """The profile, if it fits this shape, in the dtype and on the device of `like`."""
        count, channels = self.scales.shape[:2]
        if count not in (1, shape[0]) or channels != shape[1]:
            raise ValueError(
                f"sigma is a noise profile of {count} image(s) of {channels} channel(s), "
                f"which does not fit {shape[0]} of {shape[1]}"
            )
        names = "scales", "curve", "darkest", "brightest"
        return self._replace(**{name: getattr(self, name).to(like) for name in names})
