"""A noise profile by frequency, and what a known blur tells of it."""

from typing import Any

import torch
from torch import Tensor

from ...backend.records import with_fields
from ...backend.tables import constant
from ...noise.estimator import NoiseEstimator
from ...noise.poisson_gaussian import fit_poisson_gaussian
from ...noise.profile import SCALES, SHARES, NoiseProfile
from ...ops.axes import spatial_axes
from ...ops.color import conversions
from ...ops.guarded import positive, safe_divisor, safe_sqrt
from ...ops.statistics import plane_mean
from .fourier import frequencies, laplacian, power
from .power_spectrum import Periodogram, PowerLaw, pooled, windowed_blur_power

_RINGS, _RING_WIDTH = 13, 0.2  # In the square root of the Laplacian's spectrum, which runs to 2.8.
_FINEST_RING = 7  # From here on they lie in the finest wavelet bands.
_MOST_EXCESS = 4.0  # How many times the stop band's noise power the estimator's may be.
_LEAST_EVIDENCE = 0.15  # With a smaller share of a ring to go by, the scene passes for noise.


def noise_spectrum(profile: NoiseProfile, like: Tensor) -> Tensor:
    """The noise's power at the frequencies of `like`, in units of `profile.sigma`².

    That of a volume is the mean over its slices, and the same at every frequency in depth.
    """
    bands = profile.band_spectrum
    bands = bands if like.ndim == 4 else bands.mean(2, keepdim=True)
    lh, hl, hh = bands.expand([-1] * (like.ndim - 1) + [3]).unbind(-1)
    octave = torch.arange(SCALES, device=like.device)
    # A band holds the frequencies whose higher octave, down or across, is its scale.
    table = torch.where(octave[:, None] < octave, lh[..., None], hl[..., None, :])
    table = torch.where(octave[:, None] == octave, hh[..., None], table)
    return _octaves(like, -2).mT @ table @ _octaves(like, -1)


def _octaves(like: Tensor, dim: int) -> Tensor:
    """`(SCALES, frequencies)` smooth shares that sum to 1. The last takes all lower ones."""
    turns = frequencies(like, dim).to(like.dtype) / like.shape[dim]
    edges = 2.0 ** torch.arange(2, SCALES + 1, dtype=like.dtype, device=like.device)
    below = 1 / (1 + (torch.minimum(turns, 1 - turns) * edges[:, None]) ** 6)
    return -torch.cat([torch.ones_like(below[:1]), below, torch.zeros_like(below[:1])]).diff(dim=0)


def amplified_share(spectrum: Tensor, blur: Tensor, law: PowerLaw, like: Tensor) -> Tensor:
    """The mean of the noise's `spectrum` over the frequencies where deblurring amplifies it."""
    passed = power(blur)
    gains = passed / (passed + spectrum * law.noise_to_signal(laplacian(like)) + 1e-6) ** 2
    weights = gains / positive(gains.sum(spatial_axes(like), keepdim=True))
    return (weights * spectrum).sum(spatial_axes(like), keepdim=True)


def blurred_image_profile(
    x: Tensor, estimator: NoiseEstimator, opponent: bool, seen: Periodogram, psf: Tensor
) -> NoiseProfile:
    """Of `(N, C, H, W)` images that this PSF has blurred."""
    profile = with_photon_line(estimator.profile(x, opponent), conversions(opponent)[0](x))
    varying = plane_mean((x != x.roll(1, -1)).to(x.dtype)).amax(1)
    return with_stopband(profile, Periodogram(*[values.detach() for values in seen]), psf, varying)


def with_stopband(
    profile: NoiseProfile, seen: Periodogram, psf: Tensor, varying: Tensor
) -> NoiseProfile:
    """The profile, made to agree with what lies where the blur passes nothing.

    The estimator knows nothing of the blur. It takes a JPEG's errors for part of the scene, and
    may take blurred print for noise. `varying` is the `(N, 1, 1)` share of each image that is not
    masked or flat, and so holds any noise.
    """
    like, unit = seen.like, seen.power[..., 0]
    radii = _RING_WIDTH * torch.arange(1, _RINGS + 1, dtype=like.dtype, device=like.device)
    offsets = pooled(laplacian(like)).sqrt() - radii[:, None]
    rings = (1 - offsets.abs() / _RING_WIDTH).clamp(min=0)
    rings = rings / positive(rings.sum(1, keepdim=True))
    noise, evidence = _noise_by_ring(seen.cells, pooled(windowed_blur_power(psf, like)), rings)

    # A profile that accounts for most of what the surest rings show is not raised.
    variance = profile.sigma[..., None].square() / safe_divisor(unit)
    known = variance * pooled(noise_spectrum(profile, like))
    surest = evidence**4
    explained = (surest * (known @ rings.mT)).sum(-1) / positive((surest * noise).sum(-1))
    lacking = (1 - 1.3 * explained).clamp(min=0)[..., None]
    # No real noise falls towards low frequencies.
    shown = (30 * (evidence - _LEAST_EVIDENCE)).sigmoid()
    noise = unit * _running_most((noise * shown).flip(-1)).flip(-1)
    finest, most = noise[..., _FINEST_RING:].mean(-1), noise[..., 0]
    # A JPEG's rises towards them, and is higher still where the blur lets the scene through.
    rise = most / positive(noise[..., -3:].mean(-1))
    is_jpeg = (4 * (rise - 3)).sigmoid()[..., None] * (1 - _whiteness(profile))
    lacking = lacking.maximum(is_jpeg)
    coarser = (rise.clamp(1.0, 2.5) * most).minimum(20 * finest)
    found = torch.stack([finest, *[coarser] * (SCALES - 1)], -1)

    own = profile.scales.square()
    sure = (30 * (evidence.amax(-1, True) - 0.5)).sigmoid()
    kept = own.minimum(_MOST_EXCESS * found / (sure * varying + 1e-6))
    variances = kept.maximum(lacking * found)
    # The estimator's factors hold as far as its level did.
    of_scales = (kept / safe_divisor(own.maximum(variances)))[..., None]
    of_all = (of_scales[..., 0] * constant(SHARES, own)).sum(-1, keepdim=True)

    return with_fields(
        profile,
        scales=safe_sqrt(variances),
        curve=_diluted(profile.curve, of_all),
        orientation=_diluted(profile.orientation, of_scales),
        place=_diluted(profile.place, of_all[..., None]),
    )


def _diluted(factors: Tensor | None, share: Tensor) -> Any:
    """A share of what factors do to the variance; none, if that is within the estimator's error."""
    if factors is None:
        return None
    departures = share * (factors.square() - 1)
    largest = departures.abs().amax(list(range(2, factors.ndim)), keepdim=True)
    return safe_sqrt(1 + departures * (largest / 0.15 - 1).clamp(0.0, 1.0))


def with_photon_line(profile: NoiseProfile, channels: Tensor) -> NoiseProfile:
    """The profile, with its curve read pixel by pixel if the noise is white and rises steeply.

    The estimator's blocks are too coarse for a star, and after a blur the finest band is noise.
    """
    guide = channels[:, :1] if profile.opponent else channels
    level, slope = (v[..., 0] for v in fit_poisson_gaussian(channels, guide))
    span = (profile.brightest - profile.darkest)[..., 0]
    brightness = profile._knots() - plane_mean(guide)[..., 0]
    line = (level + slope * brightness).maximum(0.01 * level)
    trust = (6 * (slope * span / safe_divisor(level) - 1)).sigmoid() * _whiteness(profile)
    variance = profile.sigma[..., None].square()
    mean = variance.lerp(level, trust)
    return with_fields(
        profile,
        scales=profile.scales * safe_sqrt(mean / safe_divisor(variance)),
        curve=safe_sqrt((variance * profile.curve.square()).lerp(line, trust) / safe_divisor(mean)),
    )


def _whiteness(profile: NoiseProfile) -> Tensor:
    """From 0 to 1, by the finest diagonal band's noise over that of the next scale."""
    return (30 * (profile.band_spectrum[..., 0, -1:] / profile.spectrum[..., 1:2] - 0.65)).sigmoid()


def _noise_by_ring(cells: Tensor, passed: Tensor, rings: Tensor) -> tuple[Tensor, Tensor]:
    """The power that the scene cannot account for, and the share of each ring that shows it."""
    total = cells @ rings.mT + 1e-20
    # A scene has no more power in a ring than in any ring inside it.
    inside = (passed @ rings.mT + 1e-12) / total
    scene = passed[:, :, None] / _running_most(inside)[..., None]
    noise, cells = total, cells[:, :, None]
    for _ in range(4):
        level = noise[..., None]
        weights = rings * (level / (level + scene)).square()
        evidence = weights.sum(-1)
        # Straight edges put their power in a few cells.
        weights = weights / (cells / (2 * (level + scene))).clamp(min=1).square()
        noise = (weights * (cells - scene)).sum(-1) / positive(weights.sum(-1))
        noise = torch.maximum(noise, 1e-3 * total)
    return noise, evidence


def _running_most(values: Tensor) -> Tensor:
    """The running maximum of positive values, without `cummax`, which not every device has."""
    count = values.shape[-1]
    return (values[..., None, :] * values.new_ones(count, count).tril()).amax(-1)
