"""Fitting an estimate to a blurred image whose noise changes with brightness and place."""

from typing import NamedTuple

from torch import Tensor

from ...backend.dispatch import can_read_values, recomputed
from ...noise.poisson_gaussian import anscombe, inverse_anscombe
from ...ops.axes import spatial_axes
from ...ops.color import conversions
from ...ops.guarded import safe_divisor
from ...ops.statistics import channel_mean, channel_power
from ...ops.windows import window_mean
from .fourier import filtered, power, regularised_inverse
from .problem import Problem

_LEAST_NOISE = 1e-3  # Of the mean variance.
_KNEE = 0.05  # Of the darkest part's variance. Under it, the line's is taken to fall no further.
_GENTLE = 2.5  # Noise that changes by less, with brightness or across the PSF, is gentle.
_STEPS, _LAG = 20, 1.5  # Step k has the momentum k/(k + lag).
_RELEASE = 1.5  # The power of its height by which a peak is let go.


class NoiseLine(NamedTuple):
    """A noise map as the product of a line in brightness and factors by place.

    Attributes:
        darkest: The value of each pixel at which the line is 1.
        slope: That of the line; 0 if the noise does not rise with brightness.
        by_place: What is left of the map.
        around: The line at the local mean of the blurred image.
    """

    darkest: Tensor
    slope: Tensor
    by_place: Tensor
    around: Tensor

    def variance(self, x: Tensor) -> Tensor:
        return (1 + self.slope * (x - self.darkest)).clamp(min=_KNEE)

    def stabilised(self, x: Tensor) -> Tensor:
        """The Anscombe transform, after which the variance is `by_place`."""
        return anscombe(x - self.darkest, self.slope, _KNEE) + self.darkest

    def restored(self, z: Tensor) -> Tensor:
        return inverse_anscombe(z - self.darkest, self.slope, _KNEE) + self.darkest


def noise_line(problem: Problem) -> NoiseLine | None:
    """That of the problem's pixels, not of luminance and chroma. None if the noise is uniform.

    The line is fitted to a profile's brightness curve, or else to the map that the caller gave.
    """
    if problem.noise_map is None or problem.trend is None:
        return None
    to_pixels, own = conversions(problem.opponent)[1], slice(1 if problem.opponent else None)
    noise, trend = problem.noise_map[:, own].clamp(min=_LEAST_NOISE), to_pixels(problem.trend)
    axes = spatial_axes(noise) + [1] * (noise.shape[1] == 1)
    light = window_mean(to_pixels(problem.y) + trend, 5)
    darkest = light.amin(axes, keepdim=True)
    light = light.mean(1, keepdim=True) if noise.shape[1] == 1 else light
    brightness, variance = light, noise
    if (profile := problem._profile) is not None:
        brightness = profile._knots()[:, own, ..., None] / (3**0.5 if problem.opponent else 1)
        variance = profile.curve[:, own, ..., None].square().clamp(min=_LEAST_NOISE)
        darkest = darkest.minimum(brightness.amin(axes, keepdim=True))
    slope = _relative_slope(brightness - darkest, variance)
    around = 1 + slope * (light - darkest)
    return NoiseLine(darkest - trend, slope, noise / around, around)


def _relative_slope(brightness: Tensor, variance: Tensor) -> Tensor:
    """The s for which the variance is most nearly proportional to 1 + s·brightness."""
    axes = spatial_axes(variance)
    unit = safe_divisor(brightness.amax(axes, keepdim=True))
    weights = variance**-2 / channel_mean(variance**-2)
    centre, level = channel_mean(weights * brightness) / unit, channel_mean(weights * variance)
    offsets = brightness / unit - centre
    spread = channel_mean(weights * offsets**2) + 1e-12
    rise = channel_mean(weights * offsets * (variance - level)) / spread
    # The line must not reach 0 within the image.
    most = (level - 0.3 * variance.amin(axes, keepdim=True)) / (centre + 1e-12)
    rise = rise.clamp(min=0).minimum(most)
    return rise / (level - rise * centre) / unit


@recomputed
def fitted(
    guess: Tensor, predicted: Tensor, misfit: Tensor, blur: Tensor, penalty: Tensor, *noise: Tensor
) -> Tensor:
    """Stabilised values near `guess` whose blur is nearer to the image than `predicted` is.

    One Fourier step does for noise that changes gently. Richardson-Lucy's steps do the rest.
    `noise` is the fields of a `NoiseLine`.
    """
    line = NoiseLine(*noise)
    target, weights = predicted + misfit, (line.by_place * line.variance(predicted)).rsqrt()
    step = filtered(weights * misfit, regularised_inverse(blur, penalty))
    u = earlier = start = guess + line.by_place.sqrt() * step
    # These bounds keep the steps stable even for a PSF with negative lobes.
    curvature = filtered(1 / line.by_place, blur.conj()).maximum(0.1 / line.by_place)
    curvature = curvature * power(blur).amax(spatial_axes(guess), keepdim=True)
    unevenness = line.around.maximum(line.by_place * curvature).amax(spatial_axes(guess), True)
    steep = ((unevenness - _GENTLE) / 2).clamp(0.0, 1.0)
    if can_read_values(steep) and not steep.any():
        return start
    most = 1e3 * (start.abs() + target.abs()).detach().amax(spatial_axes(guess), keepdim=True)
    for index in range(_STEPS):
        x = line.restored(u)
        predicted, variance = filtered(x, blur), line.variance(x)
        excess = (target - predicted) / (line.by_place * line.variance(predicted))
        moved = line.stabilised(x + variance * filtered(excess, blur.conj()) / curvature)
        # A peak, such as a star, is held less to the guess, which blunts it.
        hold = penalty / (line.by_place * curvature) * (line.around / variance) ** _RELEASE
        moved = ((moved + hold * guess) / (1 + hold)).clamp(-most, most)
        u, earlier = moved + index / (index + _LAG) * (moved - earlier), moved
    # Later steps mend an overshoot, but not the runaway under a noise line that is far from true.
    left = channel_power(target - filtered(line.restored(earlier), blur))
    bearable = 1e4 * channel_power(target - channel_mean(target))
    return start.lerp(earlier, steep * (left <= bearable))
