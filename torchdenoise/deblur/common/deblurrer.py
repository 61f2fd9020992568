"""The base class of the deblurrers."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import count_as_denoiser, hook
from ...backend.dispatch import full_precision
from ...backend.records import with_fields
from ...base.measurements import Measurements
from ...base.method import Method
from ...core.settings import Learnable
from ...inputs.arguments import Numbers, choice
from ...inputs.docstrings import with_shared_arguments
from ...inputs.images import as_float, as_nonempty_batch, from_batch, nonfinite_mask
from ...noise.estimator import HasEstimator, NoiseEstimator
from ...noise.profile import NoiseProfile, pixel_sigma
from ...noise.working_range import multiplied
from ...ops.axes import Sides
from ...ops.borders import crop_to
from ...ops.channels import subtract_residual
from ...ops.color import BASIS, opponent_sigma
from ...preprocess.channels import choose_color
from ...preprocess.constant_fill import find_constant_fill
from ...preprocess.missing import select
from ...preprocess.saturation import Saturation, measure_saturation
from ...tiling.tiles import Tile
from ...tunable import Tunable
from .analysis import measure_profile, with_noise, with_periodogram
from .fourier import checked_psf, psf_for, trimmed
from .observation import Observation, observe
from .problem import Problem, problem_for
from .richardson_lucy_iteration import add_deblurred_glare

BORDERS = "unknown", "no-fill", "periodic"


@count_as_denoiser
@with_shared_arguments
class Deblurrer(HasEstimator, Method):
    """Base class of the deblurrers. It handles noise, colour, borders and masked pixels.

    A subclass implements `deconvolve`. Without `sigma`, the noise profile is estimated as in
    `AutoDenoiser`, and refined using the PSF. NaN and infinite pixels are returned unchanged, and
    do not affect their neighbours. So is a margin that was filled with a constant after the blur.

    Args:
        sigma: The standard deviation of the noise, in the image's units and in any form that a
            `Denoiser` accepts. If None, the noise profile is estimated.

    See Also:
        - `Problem`: The input of a subclass's method.
        - `deconvolve`: The function that applies a deblurrer to any kind of image.

    References:
        - S. J. Reeves, "Fast image restoration without boundary artifacts". IEEE Trans. Image
          Processing, 14(10), 1448–1453, 2005. The boundary extension.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class HalfWiener(td.Deblurrer):
        ...     def deconvolve(self, problem):
        ...         spectrum = torch.fft.rfft2(problem.y) * problem.wiener_filter(0.5)
        ...         return torch.fft.irfft2(spectrum, problem.y.shape[-2:])
        >>> sharp = HalfWiener(td.psf.disk(2))(torch.tensor(pywt.data.camera()[:40, :40]))
    """

    psf: Tensor
    _group = 2**18
    _mixes_channels = True
    _masks_nan = True

    def __init__(
        self,
        psf: Numbers,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        *settings: Tunable,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        self.color = color
        self._register_with_sigma(sigma, learnable, *settings)
        self.border, self.estimator = border, NoiseEstimator()
        psf = checked_psf(psf, spatial_dims)
        if isinstance(psf, nn.Parameter):
            self.register_parameter("psf", psf)
        else:
            self.register_buffer("psf", psf)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "border":
            return choice(name, value, BORDERS)
        if name == "psf":
            psf = checked_psf(value, self._spatial_ndim)
            return psf if isinstance(value, Tensor) else psf.to(self.psf)
        return super()._checked(name, value)

    def deconvolve(self, problem: Problem) -> Tensor:
        """Solve a deconvolution problem whose blur is circular.

        Returns:
            The deblurred channels, with the shape of `problem.y`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define deconvolve(problem)")

    @property
    def halo(self) -> Sides | None:
        """The effective receptive field: pixels further away than this have almost no influence."""
        if "halo" in vars(self) or self.border == "periodic":
            return vars(self).get("halo")
        sides = trimmed(self.psf, self._spatial_ndim).shape[-self._spatial_ndim :]
        return 32 + 2 * max(sides) if len(sides) == 2 else tuple([8 + side for side in sides])

    @halo.setter
    def halo(self, value: Sides | None) -> None:
        vars(self)["halo"] = value

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """Estimate the noise in `x`, using the PSF.

        Returns:
            A `NoiseProfile`, which can be passed as `sigma`.
        """
        batch = as_nonempty_batch(x, self._spatial_ndim)
        with full_precision(batch.device.type):
            batch, _, unit = self._rescaled(batch, None)
            measurements = with_periodogram(batch, self._observe(batch, self._given(batch, None)))
            return multiplied(measure_profile(batch, measurements, self.estimator), unit)

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        if (fill := self._constant_fill(x)) is None:
            return super()._process(x, sigma, unit)
        result = super()._process(as_float(x).masked_fill(fill, torch.nan), sigma, unit)
        return select(fill, x, from_batch(result.masked_fill(fill, 0), x))

    def _constant_fill(self, x: Tensor) -> Tensor | None:
        return find_constant_fill(x, psf_for(self.psf, x)) if self.border == "unknown" else None

    def _given(self, x: Tensor, sigma: Any) -> Measurements:
        psf = psf_for(self.psf, x)
        # Channels that are blurred differently cannot be mixed.
        may_mix = self._mixes_channels and self.color == "auto" and psf.shape[1] == 1
        color = (
            choose_color("auto", x.shape[1], sigma, x.is_complex()) if may_mix else "independent"
        )
        return Measurements(sigma, color, psf=psf, periodic=self.border == "periodic")

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        return self._measure_noise(x, self._observe(x, given))

    def _observe(self, x: Tensor, given: Measurements) -> Measurements:
        is_color = self.color == "auto" and x.shape[1] == 3
        saturation = self._saturation(x)
        if given.has_parts:  # They have no upper limit.
            saturation = Saturation(saturation.minimum)
        measurements = with_fields(given, saturation=with_fields(saturation, is_color=is_color))
        is_tiled = len(self._plan(x, given)) > 1
        return (
            measurements
            if is_tiled
            else with_fields(measurements, observation=observe(x, measurements))
        )

    def _saturation(self, x: Tensor) -> Saturation:
        return measure_saturation(x)

    def _measure_noise(self, x: Tensor, measurements: Measurements) -> Measurements:
        measurements, noise = with_periodogram(x, measurements), measurements.noise
        if isinstance(noise, Tensor):
            return with_noise(
                measurements, opponent_sigma(noise) if measurements.is_opponent() else noise
            )
        profile = measure_profile(x, measurements, self.estimator) if noise is None else noise
        if profile.opponent and not measurements.is_opponent():  # Then only its map applies.
            sigma = pixel_sigma(profile, observe(x, measurements).pixels)
            return with_noise(measurements, self._as_estimate(sigma))
        return with_noise(
            measurements, with_fields(profile, scales=self._as_estimate(profile.scales))
        )

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        """`observe` masks saturated pixels and removes glare, which is deblurred separately."""
        observed = observe(x, measurements, tile.of)
        part, ceiling = tile.of(x), measurements.saturation.ceiling
        result = self._deblur(observed, measurements, tile)
        result = add_deblurred_glare(result, observed, measurements.psf, self.border)
        result = result if ceiling is None else result.minimum(ceiling)
        return select(nonfinite_mask(part), part, from_batch(result, part))

    def _deblur(self, observed: Observation, measurements: Measurements, tile: Tile) -> Tensor:
        problem, blurred = problem_for(observed, measurements, tile)
        # Both terms lack the trend, so it stays in the pixels from which the residual is taken.
        residual = blurred - crop_to(hook(self, "deconvolve")(problem), problem.size)
        return subtract_residual(observed.pixels, residual, BASIS if problem.opponent else None)
