"""The spectrum of a noise profile, and its correction from the stop band of a known blur."""

from typing import Any

import torch
from torch import Tensor

from ...backend.records import with_fields
from ...backend.tables import constant
from ...noise.estimator import NoiseEstimator
from ...noise.poisson_gaussian import fit_poisson_gaussian
from ...noise.profile import SCALE_WEIGHTS, SCALES, NoiseProfile
from ...ops.axes import spatial_axes
from ...ops.color import conversions
from ...ops.guarded import positive, safe_divisor, safe_sqrt
from ...ops.statistics import plane_mean
from .fourier import frequencies, laplacian, power
from .power_spectrum import Periodogram, PowerLaw, pooled, windowed_blur_power

_RINGS, _RING_WIDTH = 13, 0.2  # Radial frequency bins, in √Laplacian, which reaches 2.8.
_FINEST_RING = 7  # This ring and those above it lie in the finest wavelet bands.
_MAX_EXCESS = 4.0  # The maximum ratio of the estimator's noise power to the stop band's.
_MIN_EVIDENCE = 0.15  # If less of a ring is in the stop band, signal is mistaken for noise.


def noise_spectrum(profile: NoiseProfile, like: Tensor) -> Tensor:
    """Return the noise power at the frequencies of `like`, in units of `profile.sigma`².

    For a volume it is the mean over the slices, and is white along the depth axis.
    """
    bands = profile._band_spectrum()
    bands = bands if like.ndim == 4 else bands.mean(2, keepdim=True)
    lh, hl, hh = bands.expand([-1] * (like.ndim - 1) + [3]).unbind(-1)
    octave = torch.arange(SCALES, device=like.device)
    # A frequency's scale is the finer of its vertical and horizontal octaves.
    table = torch.where(octave[:, None] < octave, lh[..., None], hl[..., None, :])
    table = torch.where(octave[:, None] == octave, hh[..., None], table)
    return _octaves(like, -2).mT @ table @ _octaves(like, -1)


def _octaves(like: Tensor, dim: int) -> Tensor:
    """Return `(SCALES, frequencies)` smooth octave weights that sum to 1. The last is low-pass."""
    cycles = frequencies(like, dim).to(like.dtype) / like.shape[dim]
    edges = 2.0 ** torch.arange(2, SCALES + 1, dtype=like.dtype, device=like.device)
    low = 1 / (1 + (torch.minimum(cycles, 1 - cycles) * edges[:, None]) ** 6)
    return -torch.cat([torch.ones_like(low[:1]), low, torch.zeros_like(low[:1])]).diff(dim=0)


def amplified_noise_power(spectrum: Tensor, blur: Tensor, law: PowerLaw, like: Tensor) -> Tensor:
    """Return the mean of the noise `spectrum`, weighted by the Wiener filter's power gain."""
    blur_power = power(blur)
    gains = blur_power / (blur_power + spectrum * law.noise_to_signal(laplacian(like)) + 1e-6) ** 2
    weights = gains / positive(gains.sum(spatial_axes(like), keepdim=True))
    return (weights * spectrum).sum(spatial_axes(like), keepdim=True)


def blurred_image_profile(
    x: Tensor, estimator: NoiseEstimator, opponent: bool, measured: Periodogram, psf: Tensor
) -> NoiseProfile:
    """Estimate the noise profile of `(N, C, H, W)` images that were blurred by `psf`."""
    profile, _ = estimator.profile(x, opponent)
    profile = with_poisson_gaussian_fit(profile, conversions(opponent)[0](x))
    varying = plane_mean((x != x.roll(1, -1)).to(x.dtype)).amax(1)
    detached = Periodogram(*[values.detach() for values in measured])
    return with_stopband(profile, detached, psf, varying)


def with_stopband(
    profile: NoiseProfile, measured: Periodogram, psf: Tensor, varying: Tensor
) -> NoiseProfile:
    """Correct the profile to agree with the power in the blur's stop band, which is only noise.

    The estimator does not know the blur. It mistakes JPEG artefacts for signal, and may mistake
    blurred text for noise. `varying` is the `(N, 1, 1)` fraction of each image that is neither
    masked nor constant, and so can contain noise.
    """
    like, unit = measured.like, measured.power[..., 0]
    radii = _RING_WIDTH * torch.arange(1, _RINGS + 1, dtype=like.dtype, device=like.device)
    offsets = pooled(laplacian(like)).sqrt() - radii[:, None]
    rings = (1 - offsets.abs() / _RING_WIDTH).clamp(min=0)
    rings = rings / positive(rings.sum(1, keepdim=True))
    noise, evidence = _noise_by_ring(measured.cells, pooled(windowed_blur_power(psf, like)), rings)

    # Do not raise a profile that explains most of the noise in the most reliable rings.
    variance = profile._sigma()[..., None].square() / safe_divisor(unit)
    predicted = variance * pooled(noise_spectrum(profile, like))
    weights = evidence**4
    explained = (weights * (predicted @ rings.mT)).sum(-1) / positive((weights * noise).sum(-1))
    unexplained = (1 - 1.3 * explained).clamp(min=0)[..., None]
    # The power of real noise never decreases towards low frequencies.
    reliable = (30 * (evidence - _MIN_EVIDENCE)).sigmoid()
    noise = unit * _running_max((noise * reliable).flip(-1)).flip(-1)
    finest, peak = noise[..., _FINEST_RING:].mean(-1), noise[..., 0]
    # JPEG noise increases towards low frequencies, and is higher still in the blur's passband.
    rise = peak / positive(noise[..., -3:].mean(-1))
    is_jpeg = (4 * (rise - 3)).sigmoid()[..., None] * (1 - _whiteness(profile))
    unexplained = unexplained.maximum(is_jpeg)
    coarser = (rise.clamp(1.0, 2.5) * peak).minimum(20 * finest)
    stopband = torch.stack([finest, *[coarser] * (SCALES - 1)], -1)

    estimated = profile.scales.square()
    confidence = (30 * (evidence.amax(-1, True) - 0.5)).sigmoid()
    capped = estimated.minimum(_MAX_EXCESS * stopband / (confidence * varying + 1e-6))
    variances = capped.maximum(unexplained * stopband)
    # Trust the estimator's relative factors only as much as its noise level was confirmed.
    scale_trust = (capped / safe_divisor(estimated.maximum(variances)))[..., None]
    total_trust = (scale_trust[..., 0] * constant(SCALE_WEIGHTS, estimated)).sum(-1, keepdim=True)

    return with_fields(
        profile,
        scales=safe_sqrt(variances),
        curve=_attenuate(profile.curve, total_trust),
        orientation=_attenuate(profile.orientation, scale_trust),
        place=_attenuate(profile.place, total_trust[..., None]),
    )


def _attenuate(factors: Tensor | None, weight: Tensor) -> Any:
    """Scale the factors' effect on the variance by `weight`. Drop it if within estimation error."""
    if factors is None:
        return None
    deviations = weight * (factors.square() - 1)
    largest = deviations.abs().amax(list(range(2, factors.ndim)), keepdim=True)
    return safe_sqrt(1 + deviations * (largest / 0.15 - 1).clamp(0.0, 1.0))


def with_poisson_gaussian_fit(profile: NoiseProfile, channels: Tensor) -> NoiseProfile:
    """Refit the brightness curve per pixel, if the noise is white and strongly signal-dependent.

    The estimator's blocks are too coarse for a star. After a blur, the finest band is only noise.
    """
    guide = channels[:, :1] if profile.opponent else channels
    level, slope = (v[..., 0] for v in fit_poisson_gaussian(channels, guide))
    span = (profile.brightest - profile.darkest)[..., 0]
    brightness = profile._knots() - plane_mean(guide)[..., 0]
    line = (level + slope * brightness).maximum(0.01 * level)
    trust = (6 * (slope * span / safe_divisor(level) - 1)).sigmoid() * _whiteness(profile)
    variance = profile._sigma()[..., None].square()
    mean = variance.lerp(level, trust)
    return with_fields(
        profile,
        scales=profile.scales * safe_sqrt(mean / safe_divisor(variance)),
        curve=safe_sqrt((variance * profile.curve.square()).lerp(line, trust) / safe_divisor(mean)),
    )


def _whiteness(profile: NoiseProfile) -> Tensor:
    """Score whiteness from 0 to 1, by the noise in the finest diagonal band over the next scale."""
    finest_to_second = profile._band_spectrum()[..., 0, -1:] / profile._spectrum()[..., 1:2]
    return (30 * (finest_to_second - 0.65)).sigmoid()


def _noise_by_ring(cells: Tensor, blur_power: Tensor, rings: Tensor) -> tuple[Tensor, Tensor]:
    """Return each ring's noise power, and the fraction of the ring that noise dominates."""
    total = cells @ rings.mT + 1e-20
    # Assume that the sharp image's power does not increase with frequency.
    inverse_signal = (blur_power @ rings.mT + 1e-12) / total
    signal = blur_power[:, :, None] / _running_max(inverse_signal)[..., None]
    noise, cells = total, cells[:, :, None]
    for _ in range(4):
        level = noise[..., None]
        weights = rings * (level / (level + signal)).square()
        evidence = weights.sum(-1)
        # Down-weight outliers: straight edges concentrate their power in a few cells.
        weights = weights / (cells / (2 * (level + signal))).clamp(min=1).square()
        noise = (weights * (cells - signal)).sum(-1) / positive(weights.sum(-1))
        noise = torch.maximum(noise, 1e-3 * total)
    return noise, evidence


def _running_max(values: Tensor) -> Tensor:
    """Return the running maximum of positive values. Not every device supports `cummax`."""
    count = values.shape[-1]
    return (values[..., None, :] * values.new_ones(count, count).tril()).amax(-1)
