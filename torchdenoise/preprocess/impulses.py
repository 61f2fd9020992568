"""Detecting impulse noise, and replacing only the corrupted pixels.

Detection and filling are separate steps, as in Chan, Ho and Nikolova (2005). All of it works within
planes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import pointwise
from ..inputs.images import as_float, none_if_empty
from ..ops.guarded import safe_divisor
from ..ops.neighbours import neighbours, window_median
from ..ops.statistics import median as median_of
from ..ops.statistics import plane_mean
from ..ops.steps import step_function
from ..ops.windows import window_mean, window_sum
from .hot_pixels import MEDIAN_DEVIATION

IMPULSE_HALO = 24
IMPULSE_THRESHOLD = 3.5  # In local standard deviations.
_PASSES = 3
_SHARPNESS = 3.0  # How many times a star's peak may exceed the rise of its surroundings.
_DENSE = 0.04  # With this share each of salt and pepper, they form 2×2 blocks by chance.
# A spike exceeds all its neighbours by so many local deviations, and by this share of the contrast.
_SPIKE, _MIN_HEIGHT = 5.5, 0.12
# The shares of spikes from which on an image has impulse noise.
_MIN_OF_EACH_SIGN, _MIN_DARK, _MIN_EXTREME = 4e-4, 3e-3, 8e-3
_REGIONS = 4  # Along each axis.


class ImpulseStatistics(NamedTuple):
    """Of each whole plane.

    Attributes:
        lowest, highest: The extreme values, which salt and pepper have.
        is_dense: Whether there is much of both salt and pepper.
        contrast: The range of the scene, without the impulses.
        share: The share of pixels that are spikes of any other value, in a typical region.
        is_present: Whether there is impulse noise.
    """

    lowest: Tensor
    highest: Tensor
    is_dense: Tensor
    contrast: Tensor
    share: Tensor
    is_present: Tensor


def measure_impulses(x: Tensor) -> ImpulseStatistics:
    """Impulses hit all parts of `(N, C, H, W)` images alike. Stars, glints and ink do not."""
    x = as_float(x.detach())
    median = window_median(x, 3)
    (lowest, highest), (darkest, brightest) = _extremes(x), _extremes(median)
    span, contrast = highest - lowest, brightest - darkest
    is_dense = _is_dense(x, median, lowest, highest)
    height = _height(x, *neighbours(x, 3))
    distance = (x - median).abs()
    # The mean keeps noise that has only two values, whose median distance is 0, from counting.
    spread = torch.maximum(_spread(distance), 0.7 * window_mean(distance, 15))
    spikes = height.abs() > torch.maximum(_SPIKE * spread, _MIN_HEIGHT * contrast)
    if none_if_empty(spikes) is None:
        return ImpulseStatistics(lowest, highest, is_dense, contrast, 0 * span, is_dense)
    # Photons and speckle give bright spikes, but few of them come near the extremes.
    is_extreme = ((x - lowest < span / 5) | (highest - x < span / 5)) & (height.abs() > 8 * spread)
    chosen = (
        height > 0,
        height < 0,
        is_extreme & (height.abs() > span / 4),
        (x > lowest) & (x < highest),
    )
    above, below, extreme, share = [_typical_share((spikes & mask).to(x.dtype)) for mask in chosen]
    has_both_signs = torch.minimum(above, below) > _MIN_OF_EACH_SIGN
    is_present = is_dense | has_both_signs | (below > _MIN_DARK) | (extreme > _MIN_EXTREME)
    return ImpulseStatistics(lowest, highest, is_dense, contrast, share, is_present)


def _extremes(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.amin((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)


def _is_dense(x: Tensor, median: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    """Clipped noise and print have as many extreme pixels, but their other pixels vary widely."""
    pepper, salt = [plane_mean(_is_alone_at(end, x, median)) for end in (lowest, highest)]
    is_common = torch.minimum(pepper, salt) > _DENSE
    if none_if_empty(is_common) is None:
        return is_common
    inner = (x > lowest) & (x < highest)
    pairs = (inner & inner.roll(1, -1)).to(x.dtype)
    steps, count = plane_mean(pairs * (x - x.roll(1, -1)).abs()), plane_mean(pairs)
    distance, span = plane_mean((x - median).abs() * ~inner), highest - lowest
    return (
        is_common & (steps < _MIN_HEIGHT * span * count) & (4 * distance > span * (pepper + salt))
    )


@pointwise
def _is_alone_at(extreme: Tensor, x: Tensor, median: Tensor) -> Tensor:
    return (x == extreme).to(x.dtype) * (1 - (x == median).to(x.dtype))


@pointwise
def _height(x: Tensor, *others: Tensor) -> Tensor:
    """How far `x` lies above all the others, or, as a negative number, below them."""
    least = largest = others[0]
    for other in others[1:]:
        least, largest = torch.minimum(least, other), torch.maximum(largest, other)
    return x - torch.minimum(torch.maximum(x, least), largest)


def _typical_share(mask: Tensor) -> Tensor:
    region = [-(-side // _REGIONS) for side in mask.shape[2:]]
    return median_of(F.avg_pool2d(mask, region, ceil_mode=True).flatten(2))[..., None, None]


def _spread(distance: Tensor) -> Tensor:
    """The local standard deviation, from each pixel's distance to its 3×3 median."""
    return window_mean(window_median(distance, 5), 7) / MEDIAN_DEVIATION


def remove_impulses(
    x: Tensor, statistics: ImpulseStatistics, threshold: Tensor | float = IMPULSE_THRESHOLD
) -> Tensor:
    """First salt and pepper, and then, in a few passes, outliers of any value."""
    x = _without_salt_and_pepper(as_float(x), *statistics[:3])
    # The rarer outliers are, the more likely a doubtful pixel is to be a detail of the scene.
    rarity = 1 / (1 + 200 * statistics.share)
    factor, least = 0.5 + 1.1 * rarity, 0.05 * rarity.square() * statistics.contrast
    tolerance = 0.2 + 0.55 * rarity
    # Common impulses also form chains that look like lines, so those are partly removed.
    doubt = 0.35 * (1 - 3 * rarity).relu()
    surrogate = torch.zeros_like(x)  # It is 0, and carries the threshold's gradient.
    for _ in range(_PASSES):
        median = window_median(x, 3)
        excess, spread, is_isolated = _outlier_scores(x.detach(), median.detach(), tolerance)
        corrupted = step_function(excess, threshold * (factor * spread + least)) * excess.sign()
        corrupted = corrupted * torch.maximum(is_isolated, doubt)
        surrogate = surrogate + (corrupted - corrupted.detach()) * (median - x).detach()
        x = x.lerp(median, corrupted.detach())
    return x + surrogate


def _outlier_scores(x: Tensor, median: Tensor, tolerance: Tensor) -> tuple[Tensor, ...]:
    """The distance from the 3×3 median (0 on a star), the local deviation, and what is no line."""
    distance = (x - median).abs()
    is_isolated = _is_isolated(x, median, tolerance, *neighbours(x, 3))
    return distance * _is_sharp(x, median, window_median(x, 5)), _spread(distance), is_isolated


@pointwise
def _is_isolated(x: Tensor, median: Tensor, tolerance: Tensor, *others: Tensor) -> Tensor:
    """A pixel of a line has two neighbours like it, and one on a slope has three beyond it.

    Neighbours are alike if they differ by less than `tolerance` times the pixel's deviation.
    """
    deviation = x - median
    limit, similar, beyond = tolerance * deviation * deviation, 0 * x, 0 * x
    for other in others:
        lead = (x - other) * deviation
        similar = similar + (lead.abs() < limit).to(x.dtype)
        beyond = beyond + (lead < limit).to(x.dtype)
    return ((similar < 2) & (beyond < 3)).to(x.dtype)


def _is_sharp(x: Tensor, median: Tensor, wide_median: Tensor) -> Tensor:
    """Optics spread a star over its neighbours, but not an impulse (van Dokkum 2001)."""
    peak, rise = x - median, median - wide_median
    return peak.square() > _SHARPNESS * peak * rise


def _without_salt_and_pepper(
    x: Tensor, lowest: Tensor, highest: Tensor, is_dense: Tensor
) -> Tensor:
    values, corrupted = x.detach(), torch.zeros_like(x, dtype=torch.bool)
    wide_median = window_median(values, 5)
    for extreme in (lowest, highest):
        # A saturated region, a glint or a stroke of ink covers at least 2×2 pixels.
        is_scene = _opened(values == extreme) & (~is_dense | (wide_median == extreme))
        corrupted = corrupted | ((values == extreme) & ~is_scene)
    corrupted = corrupted & (is_dense | _is_sharp(values, window_median(values, 3), wide_median))
    valid = (~corrupted).to(x.dtype)
    known = x.masked_fill(corrupted, 0)
    sums, counts = [window_sum(v, 3) + 1e-3 * window_sum(v, 7) for v in (known, valid)]
    guess = torch.where(corrupted & (counts > 0), sums / safe_divisor(counts), x)
    return torch.where(corrupted, window_median(guess, 3), x)  # The median keeps edges sharp.


def _opened(mask: Tensor) -> Tensor:
    """The morphological opening by a 2×2 square."""
    rows = mask[..., 1:, :] & mask[..., :-1, :]
    blocks = F.pad(rows[..., 1:] & rows[..., :-1], (1, 1, 1, 1))
    rows = blocks[..., 1:, :] | blocks[..., :-1, :]
    return rows[..., 1:] | rows[..., :-1]
