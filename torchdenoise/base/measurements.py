"""The record of what is known about whole images, which every tile of them shares."""

from typing import Any, NamedTuple

from torch import Tensor

from ..backend.records import with_fields
from ..noise.profile import NoiseProfile, noise_in_tile
from ..preprocess.bayer import half_size
from ..tiling.slices import map_tensors
from ..tiling.tiles import Tile

PER_PLANE = "white_sigma", "kind_statistics", "cross_check"  # Fields with a value for each slice.


class Measurements(NamedTuple):
    """Starts with what the caller gave, and is completed by a method's `_analyze`.

    A field that a method does not use stays None.

    Attributes:
        noise: σ, a map of it, or a `NoiseProfile`. A denoiser or deblurrer converts it to the
            channels that it processes.
        color: How the channels are processed: `"rgb"` as luminance and chroma, `"independent"`,
            as a Bayer `"mosaic"`, or as `"spectral"` components.
        statistics: What the method itself measures, such as the energy of each wavelet band.
        mean: The mean of each channel, for a wavelet transform that is sensitive to it.
        unit: What the images and all other fields were divided by, to be in the working range.
        white_sigma: The MAD estimate of σ, against which `AutoDenoiser` detects hot pixels.
        kind_statistics: What it measured for the kind of noise, such as the share of impulses.
        cross_check: How the network's estimate compares with a plain one, if it made one.
        diagonal_green: For a mosaic, whether its first pixel is green.
        basis: The principal components of spectral channels.
        psf, periodic: A deblurrer's PSF, with the batch's axes, and whether the blur is circular.
        has_parts: Whether the channels are the real and imaginary parts of complex ones.
        saturation: The range of each channel, and its saturation level.
        observation: The `Observation` of an image that is a single tile, so that it is made once.
        rms_sigma: The root mean square of the noise in each channel.
        equivalent_sigma: The white noise that would harm a deblurred result about as much.
        periodogram, power_law: Functions that give the blurred image's periodogram, and the model
            of the sharp image's power spectrum. Each is computed at its first call.
    """

    noise: Any
    color: str
    statistics: Any = None
    mean: Tensor | None = None
    unit: Tensor | None = None
    # AutoDenoiser
    white_sigma: Any = None
    kind_statistics: Any = None
    cross_check: Any = None
    diagonal_green: Any = None
    basis: Any = None
    # Deblurrers
    psf: Any = None
    periodic: bool = False
    has_parts: bool = False
    saturation: Any = None
    observation: Any = None
    rms_sigma: Any = None
    equivalent_sigma: Any = None
    periodogram: Any = None
    power_law: Any = None

    def is_opponent(self) -> bool:
        """Whether the processed channels are luminance and chroma."""
        return self.color in ("rgb", "mosaic")

    def in_tile(self, tile: Tile) -> "Measurements":
        """With the maps cut to what a tile reads."""
        if tile.is_whole:
            return self
        is_halved = self.color == "mosaic" and isinstance(self.noise, NoiseProfile)
        noise = noise_in_tile(half_size(tile) if is_halved else tile, self.noise)
        own = {name: map_tensors(tile.of, getattr(self, name)) for name in PER_PLANE}
        return with_fields(self, noise=noise, **own)
