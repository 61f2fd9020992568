"""What is measured of whole images before any tile of them is deblurred."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..backend.records import changed
from ..noise.profile import NoiseProfile
from ..ops.borders import corner
from ..ops.color import conversions
from ..ops.guarded import nonzero, root
from ..ops.statistics import channel_mean
from .fourier import transfer_function
from .margins import without_ramp
from .noise import amplified_share, noise_spectrum
from .spectrum import Periodogram, PowerLaw, blocks, fit_power_law, periodogram
from .unseen import Recording

Value = TypeVar("Value")


class Blur(NamedTuple):
    """The PSF, whether it wraps round, and whether it is undone in luminance and chroma."""

    psf: Tensor
    periodic: bool
    opponent: bool

    def channels(self, pixels: Tensor) -> Tensor:
        return conversions(self.opponent)[0](pixels)

    def levelled(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """`x` less its mean or its best plane, and the constant that the blur added to that."""
        x = x - corner(x, (1,) * (x.ndim - 2))  # Makes a constant image exactly zero.
        x = x - channel_mean(x)
        return (x, 0.0) if self.periodic else without_ramp(x, self.psf)

    def periodogram(self, recording: Recording) -> Periodogram:
        parts = (recording.frame(block.of).pixels for block in blocks(tuple(recording.x.shape[2:])))
        return periodogram(self.levelled(self.channels(part))[0] for part in parts)

    def periodogram_of_slices(self, volumes: Tensor) -> Periodogram:
        parts = (
            block.of(plane)
            for plane in volumes.unbind(2)
            for block in blocks(tuple(plane.shape[2:]))
        )
        return periodogram(self.levelled(self.channels(part))[0] for part in parts)


class Scene(NamedTuple):
    """The noise and the spectrum of whole images, in the channels that are deblurred.

    Attributes:
        noise: σ, a map of it, or a profile.
        deviation: `(N, C, 1, 1)` the root mean square of that noise.
        sigma: That of the white noise which would do about as much harm.
        seen, law: Give the blurred images' periodogram, and the sharp ones' power law.
    """

    blur: Blur
    noise: Any
    deviation: Tensor
    sigma: Tensor
    seen: Callable[[], Periodogram]
    law: Callable[[], PowerLaw]


def scene_of(blur: Blur, noise: Tensor | NoiseProfile, seen: Callable[[], Periodogram]) -> Scene:
    if not isinstance(noise, NoiseProfile):
        sigma = root(channel_mean(noise * noise))
        return Scene(
            blur, noise, sigma, sigma, seen, once(lambda: fit_power_law(seen(), blur.psf, sigma))
        )
    like, deviation = seen().like, noise.sigma[..., None, None]
    deviation = deviation if like.ndim == 4 else root(channel_mean(deviation.square()))
    spectrum = noise_spectrum(noise, like)
    law = fit_power_law(seen(), blur.psf, deviation, spectrum)
    share = amplified_share(spectrum, transfer_function(blur.psf, like), law, like)
    if blur.opponent:  # Chroma that seems cleaner than luminance has only been subsampled.
        share = share.maximum(share[:, :1] * (deviation[:, :1] / nonzero(deviation)).square())
    white = changed(law, noise_ratio=law.noise_ratio * share)
    return Scene(blur, noise, deviation, deviation * root(share), seen, lambda: white)


def once(work: Callable[[], Value]) -> Callable[[], Value]:
    """As `functools.cache`, in a form that a compiler can follow."""
    done: list[Value] = []

    def result() -> Value:
        if not done:
            done.append(work())
        return done[0]

    return result
