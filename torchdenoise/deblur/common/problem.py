"""The deconvolution problem given to a deblurrer, and the code that builds it from an image."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backend.dispatch import can_read_values, needs_grad
from ...base.measurements import Measurements
from ...inputs.images import mask_union
from ...noise.profile import NoiseProfile, noise_in_tile
from ...ops.borders import crop_to
from ...ops.color import conversions
from ...ops.geometry import Size
from ...ops.guarded import safe_divisor
from ...tiling.tiles import Tile
from .analysis import detrend
from .boundary import boundary_update, extend_linearly, extension_sizes, inpainting_update, pad_ends
from .fourier import filtered, laplacian, power, regularised_inverse, transfer_function
from .observation import Observation
from .power_spectrum import PowerLaw

_LEVEL_STEP, _LEVELS = 8.0, (-2, -1, 0, 1)  # One filter per relative noise variance step**level.


class _Fields(NamedTuple):
    y: Tensor
    blur: Tensor
    sigma: Tensor
    fit_law: Callable[[], PowerLaw]
    size: Size
    opponent: bool


class Problem(_Fields):
    """The input of `Deblurrer.deconvolve`: a named tuple of six fields, with further attributes.

    Args:
        y: `(N, C, H, W)` zero-mean channels, extended if necessary so that the blur is circular.
            Missing and saturated pixels hold their maximum-likelihood values.
        blur: The transfer function of the PSF, in the layout of `torch.fft.rfftn` of `y`.
        sigma: The standard deviation of the white noise that would degrade the result about as
            much as the real noise does. It broadcasts to `(N, C, 1, 1)`.
        fit_law: Returns the power-law model of the sharp image's spectrum. `law` calls it.
        size: The spatial size of the observed part of `y`, without the boundary extension.
        opponent: Whether the channels are luminance and chroma.

    Attributes:
        noise_map: The factor on σ² at each pixel of `y`. None means 1 everywhere.
        trend: The mean or plane that was subtracted to make `y`. Set only with a noise map.
        power: The mean square of the whole image's channels, if `y` is only a tile.

    See Also:
        - `Deblurrer`: The base class that builds the problem.
        - `WienerDeconvolution`: The simplest method that solves it.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class DoubleWiener(td.Deblurrer):
        ...     def deconvolve(self, problem):
        ...         return problem.deconvolved(problem.y, 2 * problem.noise_to_signal())
        >>> sharp = DoubleWiener(td.psf.disk(2))(torch.tensor(pywt.data.camera()[:40, :40]))
    """

    noise_map: Tensor | None = None
    trend: Tensor | None = None
    power: Tensor | None = None
    _observed: tuple[Tensor, Observation] | None = None  # Set if some pixels were inpainted.
    _profile: NoiseProfile | None = None  # The source of `noise_map`, unless that was given.

    @property
    def law(self) -> PowerLaw:
        return self.fit_law()

    def _replace(self, **fields: Any) -> "Problem":
        changed = super()._replace(**fields)
        vars(changed).update(vars(self))
        return changed

    def noise_to_signal(self) -> Tensor:
        """Return the ratio of noise power to signal power at each frequency."""
        return self.fit_law().noise_to_signal(laplacian(self.y))

    def wiener_filter(self, regularization: Tensor | float = 1.0) -> Tensor:
        """Return the Wiener filter's spectrum, for `regularization` times the noise power."""
        return regularised_inverse(self.blur, regularization * self.noise_to_signal())

    def deconvolved(self, y: Tensor, penalty: Tensor) -> Tensor:
        """Filter `y` by H*/(|H|² + penalty), with the penalty scaled by the noise map.

        Returns:
            The filtered channels, with the shape of `y`.
        """
        return deconvolved(y, self.blur, penalty, self.noise_map)

    def margin(self) -> Tensor:
        """Return a mask that is 1 on the boundary extension of `y`, and 0 on the image."""
        return pad_ends(self.y.new_zeros(self.size), self._extension(), 1.0)

    def misfit(self, predicted: Tensor) -> Tensor:
        """Return the data residual: observed minus `predicted`, and 0 at unobserved pixels."""
        if self._observed is None:
            return pad_ends(crop_to(self.y - predicted, self.size), self._extension())
        (x, observed), (to_channels, to_pixels) = self._observed, conversions(self.opponent)
        residual = observed.mask_residual(to_pixels(x - crop_to(predicted, self.size)))
        return pad_ends(to_channels(residual), self._extension())

    def _extension(self) -> list[int]:
        return [total - side for total, side in zip(self.y.shape[2:], self.size, strict=True)]


def deconvolved(y: Tensor, blur: Tensor, penalty: Tensor, noise_map: Tensor | None) -> Tensor:
    if noise_map is None:
        return filtered(y, regularised_inverse(blur, penalty))
    # A Fourier filter is shift-invariant, so each pixel interpolates between two noise levels.
    local_variance = filtered(noise_map, power(blur)).clamp(min=_LEVEL_STEP ** _LEVELS[0])
    log_level = (local_variance.log() / math.log(_LEVEL_STEP)).clamp(max=_LEVELS[-1])
    result = torch.zeros_like(y)
    for level in _LEVELS:
        part = filtered(y, regularised_inverse(blur, penalty * _LEVEL_STEP**level))
        result = result.addcmul((1 - (log_level - level).abs()).clamp(min=0), part)
    return result


def problem_for(
    observed: Observation, measurements: Measurements, tile: Tile
) -> tuple[Problem, Tensor]:
    """Return the problem for a tile, and the blurred channels detrended like its solution."""
    channels = conversions(measurements.is_opponent())[0](observed.pixels)
    x, offset = detrend(channels, measurements.psf, measurements.periodic)
    periodic = measurements.periodic
    extension = [0] * (x.ndim - 2) if periodic else extension_sizes(x, measurements.psf)
    problem = _fill_unobserved(x, extension, observed, measurements)
    if _is_nonuniform(measurements.noise):
        noise, rms = noise_in_tile(tile, measurements.noise), measurements.rms_sigma
        if isinstance(noise, NoiseProfile):
            problem._profile, noise = noise, noise.sigma_map(channels.detach())
        ratio = torch.where(rms == 0, 1.0, noise / safe_divisor(rms))
        problem.noise_map = extend_linearly(ratio.square().expand_as(x), extension)
        problem.trend = extend_linearly(channels - x, extension)
    if not tile.is_whole:
        problem.power = measurements.periodogram().power
    return problem, x + offset


def _is_nonuniform(noise: Tensor | NoiseProfile) -> bool:
    if not isinstance(noise, NoiseProfile):
        return max(noise.shape[2:]) > 1
    if noise.scales.ndim == 4 and noise.scales.shape[2] > 1:  # Each slice has its own level.
        return True
    factors = [values for values in (noise.curve, noise.place) if values is not None]
    if needs_grad(*factors) or not can_read_values(*factors):
        return True
    return any([bool((values != 1).any()) for values in factors])


def _fill_unobserved(
    x: Tensor, extension: list[int], observed: Observation, measurements: Measurements
) -> Problem:
    """Build the problem for detrended `x`, with maximum-likelihood values at unobserved pixels."""
    size, opponent, periodic = tuple(x.shape[2:]), measurements.is_opponent(), measurements.periodic
    y, masked = extend_linearly(x, extension), mask_union(observed.missing, observed.saturated)
    blur, (to_channels, to_pixels) = transfer_function(measurements.psf, y), conversions(opponent)

    def noisier_model() -> PowerLaw:
        """Add a little noise to the model, to account for the error of the estimated pixels."""
        return measurements.power_law().noisier(1e-4)

    model = measurements.power_law if periodic else noisier_model
    fields = blur, measurements.equivalent_sigma, model, size, opponent
    if periodic and masked is None:
        return _new_problem(y, *fields)
    blur_power, penalty = power(blur), noisier_model().noise_to_signal(laplacian(y))
    if not periodic:
        y = y + boundary_update(y, size, blur_power, penalty)
    if masked is None:
        return _new_problem(y, *fields)
    # Red, green and blue saturate separately. Each has about the same spectrum as luminance.
    unknown = pad_ends(masked.to(x.dtype), extension)
    penalty = penalty[:, : 1 if opponent else None]
    update = inpainting_update(to_pixels(y), unknown, blur_power, penalty)
    if observed.saturated is not None:
        update = torch.where(pad_ends(observed.saturated, extension), update.relu(), update)
    problem = _new_problem(y + to_channels(update), *fields)
    problem._observed = x, observed
    return problem


def _new_problem(*fields: Any) -> Problem:
    problem = Problem(*fields)
    # Older compilers do not find these defaults on the class of a named tuple.
    problem.noise_map = problem.trend = problem.power = problem._observed = problem._profile = None
    return problem
