"""The data step of plug-and-play, for noise that varies with brightness and position."""

from typing import NamedTuple

from torch import Tensor

from ...backend.dispatch import can_read_values, checkpointed
from ...noise.poisson_gaussian import anscombe, inverse_anscombe
from ...ops.axes import spatial_axes
from ...ops.color import conversions
from ...ops.guarded import safe_divisor
from ...ops.statistics import channel_mean, channel_power
from ...ops.windows import window_mean
from .fourier import filtered, power, regularised_inverse
from .problem import Problem

_MIN_VARIANCE = 1e-3  # Relative to the mean variance.
_VARIANCE_FLOOR = 0.05  # The lower limit of the linear model, relative to the darkest region.
_MAX_MILD_RATIO = 2.5  # Variance ratios below it (by brightness or across the PSF) count as mild.
_STEPS, _LAG = 20, 1.5  # Step k has the momentum k/(k + lag).
_PEAK_EXPONENT = 1.5  # The penalty at a peak decreases with this power of its relative height.


class NoiseModel(NamedTuple):
    """A noise variance map, factored into a linear function of brightness and a spatial factor.

    Attributes:
        darkest: The detrended pixel value at which the linear function is 1, at each position.
        slope: The slope of the linear function; 0 if the noise does not increase with brightness.
        spatial: The spatial factor: the map divided by `local_variance`.
        local_variance: The linear function at the local mean of the blurred image.
    """

    darkest: Tensor
    slope: Tensor
    spatial: Tensor
    local_variance: Tensor

    def variance(self, x: Tensor) -> Tensor:
        return (1 + self.slope * (x - self.darkest)).clamp(min=_VARIANCE_FLOOR)

    def stabilise(self, x: Tensor) -> Tensor:
        """Apply the Anscombe transform, after which the variance is `spatial`."""
        return anscombe(x - self.darkest, self.slope, _VARIANCE_FLOOR) + self.darkest

    def unstabilise(self, z: Tensor) -> Tensor:
        return inverse_anscombe(z - self.darkest, self.slope, _VARIANCE_FLOOR) + self.darkest


def fit_noise_model(problem: Problem) -> NoiseModel | None:
    """Fit the noise model in pixel space, not luminance and chroma. Return None for uniform noise.

    The line is fitted to the profile's brightness curve, or else to the caller's noise map. That
    curve is the estimator's, or comes from `noise_spectrum.with_poisson_gaussian_fit`.
    """
    if problem.noise_map is None or problem.trend is None:
        return None
    to_pixels, used = conversions(problem.opponent)[1], slice(1 if problem.opponent else None)
    noise, trend = problem.noise_map[:, used].clamp(min=_MIN_VARIANCE), to_pixels(problem.trend)
    axes = [*spatial_axes(noise), 1] if noise.shape[1] == 1 else spatial_axes(noise)
    local_mean = window_mean(to_pixels(problem.y) + trend, 5)
    darkest = local_mean.amin(axes, keepdim=True)
    local_mean = local_mean.mean(1, keepdim=True) if noise.shape[1] == 1 else local_mean
    brightness, variance = local_mean, noise
    if (profile := problem._profile) is not None:
        brightness = profile._knots()[:, used, ..., None] / (3**0.5 if problem.opponent else 1)
        variance = profile.curve[:, used, ..., None].square().clamp(min=_MIN_VARIANCE)
        darkest = darkest.minimum(brightness.amin(axes, keepdim=True))
    slope = _relative_slope(brightness - darkest, variance)
    local_variance = 1 + slope * (local_mean - darkest)
    return NoiseModel(darkest - trend, slope, noise / local_variance, local_variance)


def _relative_slope(brightness: Tensor, variance: Tensor) -> Tensor:
    """Return the s for which the variance is most nearly proportional to 1 + s·brightness."""
    axes = spatial_axes(variance)
    unit = safe_divisor(brightness.amax(axes, keepdim=True))
    weights = variance**-2 / channel_mean(variance**-2)
    centre, level = channel_mean(weights * brightness) / unit, channel_mean(weights * variance)
    offsets = brightness / unit - centre
    spread = channel_mean(weights * offsets**2) + 1e-12
    slope = channel_mean(weights * offsets * (variance - level)) / spread
    # The line must not reach 0 within the image.
    max_slope = (level - 0.3 * variance.amin(axes, keepdim=True)) / (centre + 1e-12)
    slope = slope.clamp(min=0).minimum(max_slope)
    return slope / (level - slope * centre) / unit


@checkpointed
def poisson_data_step(
    prior: Tensor, predicted: Tensor, error: Tensor, blur: Tensor, penalty: Tensor, *noise: Tensor
) -> Tensor:
    """Return Anscombe-domain values that stay near `prior` but fit the blurred image better.

    It minimises the negative log-likelihood of the data plus penalty·‖u − prior‖². `predicted` is
    the blurred prior, `error` its data residual, and `noise` the fields of a `NoiseModel`. One
    Fourier step suffices for mildly varying noise. Otherwise proximal gradient steps follow, which
    are scaled as those of Richardson-Lucy are.
    """
    model, axes = NoiseModel(*noise), spatial_axes(prior)
    target, weights = predicted + error, (model.spatial * model.variance(predicted)).rsqrt()
    step = filtered(weights * error, regularised_inverse(blur, penalty))
    u = iterate = fourier_fit = prior + model.spatial.sqrt() * step
    # These bounds keep the steps stable even for a PSF with negative lobes.
    curvature = filtered(1 / model.spatial, blur.conj()).maximum(0.1 / model.spatial)
    curvature = curvature * power(blur).amax(axes, keepdim=True)
    variation = model.local_variance.maximum(model.spatial * curvature).amax(axes, True)
    iterate_weight = ((variation - _MAX_MILD_RATIO) / 2).clamp(0.0, 1.0)
    if can_read_values(iterate_weight) and not iterate_weight.any():
        return fourier_fit
    limit = 1e3 * (fourier_fit.abs() + target.abs()).detach().amax(axes, keepdim=True)
    for index in range(_STEPS):
        x = model.unstabilise(u)
        predicted, variance = filtered(x, blur), model.variance(x)
        weighted = (target - predicted) / (model.spatial * model.variance(predicted))
        updated = model.stabilise(x + variance * filtered(weighted, blur.conj()) / curvature)
        # Tie peaks such as stars less strongly to the prior, which flattens them.
        peak_factor = (model.local_variance / variance) ** _PEAK_EXPONENT
        coupling = penalty / (model.spatial * curvature) * peak_factor
        updated = ((updated + coupling * prior) / (1 + coupling)).clamp(-limit, limit)
        u, iterate = updated + index / (index + _LAG) * (updated - iterate), updated
    # Later steps correct an overshoot, but not divergence caused by a badly wrong noise model.
    final_error = channel_power(target - filtered(model.unstabilise(iterate), blur))
    max_error = 1e4 * channel_power(target - channel_mean(target))
    return fourier_fit.lerp(iterate, iterate_weight * (final_error <= max_error))
