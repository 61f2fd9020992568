"""The data step of plug-and-play, for noise that varies with brightness and position."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backend.dispatch import can_read_values, checkpointed
from ...noise.poisson_gaussian import anscombe, inverse_anscombe
from ...ops.axes import spatial_axes
from ...ops.color import conversions
from ...ops.guarded import safe_divisor, safe_sqrt
from ...ops.statistics import channel_mean
from ...ops.windows import window_mean
from .fourier import filtered, regularised_inverse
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

    def floored(self, z: Tensor) -> Tensor:
        """Raise stabilised values to where the variance is at its floor."""
        shortfall = _VARIANCE_FLOOR**0.5 - 1 - self.slope * (z - self.darkest) / 2
        return z + 2 * shortfall.relu() / safe_divisor(self.slope)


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
    the blurred prior, `error` its data residual, and `noise` the fields of a `NoiseModel`. For
    mildly varying noise that is nearly quadratic, and one Fourier step solves it.
    """
    model, axes = NoiseModel(*noise), spatial_axes(prior)
    weights = (model.spatial * model.variance(predicted)).rsqrt()
    step = filtered(weights * error, regularised_inverse(blur, penalty))
    fourier_fit = prior + model.spatial.sqrt() * step
    sensitivity = filtered(1 / model.spatial, blur.conj()).maximum(0.1 / model.spatial)
    variation = model.local_variance.maximum(model.spatial * sensitivity).amax(axes, True)
    share = ((variation - _MAX_MILD_RATIO) / 2).clamp(0.0, 1.0)
    if can_read_values(share) and not share.any():
        return fourier_fit
    # Tie peaks such as stars less strongly to the prior, which flattens them.
    height = model.variance(model.unstabilise(fourier_fit.maximum(prior))) / model.local_variance
    coupling = penalty / model.spatial * height.clamp(min=1) ** -_PEAK_EXPONENT
    objective = _Objective(predicted + error, prior, coupling, blur, sensitivity, model)
    return fourier_fit.lerp(_minimise(objective, fourier_fit), share)


class _Objective(NamedTuple):
    """The Poisson deviance of `target` plus coupling·(u − prior)²/2, convex in brightness."""

    target: Tensor
    prior: Tensor
    coupling: Tensor
    blur: Tensor
    sensitivity: Tensor
    model: NoiseModel

    def value_and_update(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Its value at `u`, and the next point of expectation-maximisation (De Pierro 1995)."""
        model, slope = self.model, self.model.slope
        predicted = filtered(model.unstabilise(u), self.blur)
        variance = model.variance(predicted)
        ratio = (self.target - predicted) / variance
        ratio = torch.where(slope * ratio < -1, -1 / safe_divisor(slope), ratio)  # No count is < 0.
        deviance = variance * ratio.square() * _deviance_factor((slope * ratio).detach())
        value = deviance / model.spatial + self.coupling * (u - self.prior).square() / 2
        # The surrogate function is separable, and its minimum is the root of a quadratic.
        root, prior_root = [1 + slope * (v - model.darkest) / 2 for v in (u, self.prior)]
        gradient = filtered(ratio / model.spatial, self.blur.conj())
        pull = root * (root * gradient + self.coupling * (self.prior - u))
        a = self.sensitivity + 2 * self.coupling
        b = 2 * (a * root - self.coupling * prior_root)
        radical = safe_sqrt((b.square() + 4 * a * slope * pull).relu())
        # Each form avoids the cancellation in the other.
        forms = 4 * pull / safe_divisor(b.abs() + radical), (radical - b) / safe_divisor(a * slope)
        return channel_mean(value.detach()), model.floored(u + torch.where(b > 0, *forms))


def _deviance_factor(t: Tensor) -> Tensor:
    """((1 + t)·log(1 + t) − t)/t², which tends to ½."""
    t = t.clamp(min=-0.9999)
    return torch.where(
        t.abs() < 0.03, 0.5 - t / 6 + t * t / 12, ((1 + t) * t.log1p() - t) / (t * t)
    )


def _minimise(objective: _Objective, start: Tensor) -> Tensor:
    """Take steps with momentum, which is reset where the value rises, so that it never does.

    Without momentum a step cannot raise the value (O'Donoghue and Candès 2015).
    """
    best = objective.model.floored(start)
    lowest, update = objective.value_and_update(best)
    trial, count = update, torch.zeros_like(lowest)
    for _ in range(_STEPS):
        value, following = objective.value_and_update(trial)
        is_lower = value <= lowest
        count = (count + 1) * is_lower
        best, lowest = torch.where(is_lower, trial, best), torch.where(is_lower, value, lowest)
        previous, update = update, torch.where(is_lower, following, update)
        trial = objective.model.floored(update + count / (count + _LAG) * (update - previous))
    return best
