"""Measuring a noise profile from the flattest regions of an image.

Regions are chosen, at each brightness, for their low energy at coarse scales, so the choice does
not bias their energy at the finest. They are read twice: as white noise, which may grow with
brightness as shot noise does, and as a camera's correlated noise. Their spectrum tells which it is.
"""

import math

import torch
from torch import Tensor

from ..ops.guarded import nonzero, positive, root
from ..ops.statistics import running_sum
from ..wavelets import DWT
from .profile import SHARES, NoiseProfile, local_brightness
from .regions import Regions, below, regions_of, weighted_mean, weighted_quantile
from .shot import variance_line

_KNOTS = 8
# How much the choice of regions lowers each step of a spectrum's logarithm, on pure noise.
_STEP_BIASES = 0.05, 0.2, 0.25


def measure_profile(x: Tensor, dwt: DWT, opponent: bool) -> NoiseProfile:
    """The profile of `(N, C, H, W)` channels, of which the first is luminance if `opponent`."""
    brightness = local_brightness(x, opponent)
    darkest, brightest = (f(brightness, (-2, -1), keepdim=True) for f in (torch.amin, torch.amax))
    span = (brightest - darkest)[..., 0]
    regions = regions_of(x, brightness, dwt)
    knots = torch.arange(_KNOTS, dtype=x.dtype, device=x.device)
    place = (regions.brightness - darkest[..., 0]) / nonzero(span) * (_KNOTS - 1)
    nearness = (1 - (place[:, :, None] - knots[:, None]).abs()).clamp(min=0)

    _, fine, coarse, coarsest = regions.energies.unbind(2)
    activity = fine + coarse / 2 + coarsest / 4
    flat = regions.usable[:, :, None] * nearness
    least = weighted_quantile(activity, flat, 0.1)
    flat = flat * below(activity[:, :, None], 1.2 * least[..., None])
    support = flat.sum(-1)

    guide = x[:, :1] if opponent else x
    from_mean = darkest[..., 0] + span * knots / (_KNOTS - 1) - guide.mean((-2, -1))[..., None]
    white = _white_curve(regions, flat, nearness, *variance_line(x, guide), from_mean)
    correlated = _correlated_curve(regions, flat, knots)
    expected = _along(correlated, nearness)
    steps = _spectrum_steps(regions, activity, flat, expected)
    is_chroma = (torch.arange(x.shape[1], device=x.device) > 0)[:, None] * opponent
    shape = _levelling_off(steps, is_chroma)

    typical = weighted_mean(correlated, support)[..., None]
    pixel = torch.stack([share * shape[..., j : j + 1] for j, share in enumerate(SHARES)]).sum(0)
    scatter = _scatter(regions.energies[:, :, 0] / expected, flat.sum(2))
    texture = _texture(steps, (typical * pixel).sqrt() / nonzero(span), scatter)
    if opponent:  # Chroma levels off late in any case, so luminance speaks for it.
        texture = texture[:, :1] * (1 - 0.25 * is_chroma)
    belief = _colouredness(steps, 1.7, 2.4) * (1 - texture)
    # Strong texture reaches even the diagonal band, and would pass for white noise.
    white = white * (1 - 0.8 * texture * _colouredness(steps, 2.0, 3.0))
    if opponent:
        white, belief = _following_chroma(white, belief, support, is_chroma)
    curve = white.lerp(correlated, belief)
    level = weighted_mean(curve, support)[..., None]
    variances = level + (shape - 1) * belief * typical
    return NoiseProfile(root(variances), root(curve / nonzero(level)), darkest, brightest, opponent)


def _along(curve: Tensor, nearness: Tensor) -> Tensor:
    """A curve's value at each region's brightness."""
    return positive((curve[..., None] * nearness).sum(2))


def _white_curve(
    regions: Regions,
    flat: Tensor,
    nearness: Tensor,
    level: Tensor,
    slope: Tensor,
    from_mean: Tensor,
) -> Tensor:
    """The variance of white noise at each knot: a straight line, scaled to the flat regions."""
    rise = (slope / nonzero(level))[..., 0]
    # Texture in the bright parts fakes a slight slope.
    rise = rise * (
        1 - below(rise * (from_mean[..., -1:] - from_mean[..., :1]), rise.new_full((), 0.7))
    )
    line = (1 + rise * from_mean).clamp(min=0.02)
    expected = _along(line, nearness)[:, :, None]
    diagonal, finest, fine = (
        weighted_mean(energy[:, :, None] / expected, flat)
        for energy in (regions.diagonal, *regions.energies[:, :, :2].unbind(2))
    )
    # White noise is as strong in the diagonal band as in the other two, and a picture is not.
    noise = torch.maximum(diagonal - 0.6 * (finest - diagonal), diagonal / 3)
    purity = (noise / positive(fine)).clamp(max=1) ** 3
    return line * weighted_mean(noise, flat.sum(-1) * purity)[..., None]


def _correlated_curve(regions: Regions, flat: Tensor, knots: Tensor) -> Tensor:
    """The finest scale's variance at each knot, held to 1.5 times its neighbours'.

    Where it is higher, even the flattest regions of that brightness were textured.
    """
    support = flat.sum(-1)
    measured = weighted_mean(regions.energies[:, :, :1], flat) * (1 + 1 / (support + 1e-3))
    measured = torch.where(support < 1e-3, measured.amax(-1, keepdim=True), measured)
    return (measured[..., None, :] * 1.5 ** (knots[:, None] - knots).abs()).amin(-1)


def _spectrum_steps(regions: Regions, activity: Tensor, flat: Tensor, expected: Tensor) -> Tensor:
    """The log of each scale's energy over the next finer one's, in the flattest of the regions."""
    flat = flat.sum(2) * below(regions.energies[:, :, 0], 1.5 * expected)
    activity = (activity / expected).clamp(max=1e6)
    flat = flat * below(activity, 1.3 * weighted_quantile(activity, flat[:, :, None], 0.4))
    relative = (regions.energies / expected[:, :, None]).clamp(max=1e6)
    energies = positive(weighted_mean(relative, flat[:, :, None]))
    return (energies[..., 1:] / energies[..., :-1]).clamp(1e-2, 1e2).log()


def _levelling_off(steps: Tensor, is_chroma: Tensor) -> Tensor:
    """Variances relative to the finest, with each step at most half the last, as for noise.

    Cameras smooth chroma more widely, so it may rise for longer.
    """
    kept = [steps[..., :1] + _STEP_BIASES[0]]
    for index, bias in enumerate(_STEP_BIASES[1:], 1):
        most = kept[-1].clamp(min=0) / 2 + is_chroma * math.log(2.5) / index**2
        kept.append(torch.minimum(steps[..., index, None] + bias, most))
    return running_sum(torch.cat([torch.zeros_like(kept[0]), *kept], -1)).exp()


def _colouredness(steps: Tensor, low: float, high: float) -> Tensor:
    """From 0 to 1 as the spectrum's first step goes from a factor of `low` to one of `high`."""
    first, second = steps[..., :1], steps[..., 1:2]
    # Over white noise a picture makes the energy grow ever faster; correlated noise levels off.
    evidence = first + (first - second).clamp(-0.3, 0.3)
    return _ramp(evidence, math.log(low), math.log(high))


def _scatter(energies: Tensor, weights: Tensor) -> Tensor:
    """The standard deviation of the energies' logarithms."""
    logs = energies.clamp(1e-3, 1e3).log()
    centred = logs - weighted_mean(logs, weights)[..., None]
    return weighted_mean(centred * centred, weights).sqrt()[..., None]


def _texture(steps: Tensor, contrast: Tensor, scatter: Tensor) -> Tensor:
    """From 0 for noise to 1 for texture, which is strong for the image's range and uneven.

    Noise alone scatters the regions' energies by about 0.2. A spectrum that goes on rising is a
    further sign.
    """
    rising = _ramp(steps[..., 1:].sum(-1, keepdim=True), 0.9, 1.9)
    # White noise evens out a texture too, so evenness counts only for a plainly coloured spectrum.
    evenness = (1 - _ramp(scatter, 0.25, 0.55)) * _colouredness(steps, 2.0, 3.0)
    signs = (1 - evenness) * torch.maximum(rising, _ramp(scatter, 0.5, 0.9))
    odds = (contrast / 0.028).clamp(max=1e3) ** 6 * signs**2
    return odds / (1 + odds)


def _following_chroma(
    white: Tensor, belief: Tensor, support: Tensor, is_chroma: Tensor
) -> tuple[Tensor, Tensor]:
    """White noise in both chroma channels is in luminance too, where texture may have hidden it."""
    levels = weighted_mean(white, support)[..., None]
    shared = (levels * (1 - belief))[:, 1:].amin(1, keepdim=True)
    explained = shared / positive(levels) * ~is_chroma
    return white * explained.clamp(1, 1e3), belief * (1 - _ramp(explained, 0.3, 0.6))


def _ramp(x: Tensor, low: float, high: float) -> Tensor:
    return ((x - low) / (high - low)).clamp(0, 1)
