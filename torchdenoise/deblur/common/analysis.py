"""Estimation of the noise and the power spectrum of whole blurred images."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ...backend.records import with_fields
from ...base import Measurements
from ...noise.estimator import NoiseEstimator
from ...noise.profile import NoiseProfile
from ...ops.borders import crop_to
from ...ops.color import conversions
from ...ops.guarded import safe_divisor, safe_sqrt
from ...ops.statistics import channel_mean
from ...tiling.slices import map_tensors
from ...tiling.strips import sample_strips, strips
from .boundary import remove_plane
from .fourier import transfer_function
from .noise_spectrum import amplified_noise_power, blurred_image_profile, noise_spectrum
from .observation import observe
from .power_spectrum import Periodogram, blocks, fit_power_law, periodogram

Value = TypeVar("Value")
_MAX_SLICES = 32


def detrend(channels: Tensor, psf: Tensor, periodic: bool) -> tuple[Tensor, Tensor | float]:
    """Subtract the mean or the best-fit plane. Also return the offset that the blur adds to it."""
    x = channels - crop_to(channels, (1,) * (channels.ndim - 2))  # A constant becomes exactly zero.
    x = x - channel_mean(x)
    return (x, 0.0) if periodic else remove_plane(x, psf)


def with_periodogram(x: Tensor, measurements: Measurements) -> Measurements:
    def measure() -> Periodogram:
        parts = blocks(tuple(x.shape[2:]))
        return _periodogram((observe(x, measurements, b.of).pixels for b in parts), measurements)

    return with_fields(measurements, periodogram=_cached(measure))


def _periodogram(parts: Iterable[Tensor], measurements: Measurements) -> Periodogram:
    to_channels = conversions(measurements.is_opponent())[0]
    blur = measurements.psf, measurements.periodic
    measured = periodogram(detrend(to_channels(part), *blur)[0] for part in parts)
    return _shared_by_parts(measured) if measurements.has_parts else measured


def _shared_by_parts(measured: Periodogram) -> Periodogram:
    """The mean of the two parts of a complex image, which does not depend on its global phase."""
    cells, power = measured.cells * measured.power.flatten(2), measured.power
    cells, power = [(v + v.roll(v.shape[1] // 2, 1)) / 2 for v in (cells, power)]
    return Periodogram(cells / safe_divisor(power.flatten(2)), power, measured.like)


def measure_profile(
    x: Tensor, measurements: Measurements, estimator: NoiseEstimator
) -> NoiseProfile:
    """Estimate the noise profile with the network, and correct it from the blur's stop band."""
    psf, opponent = measurements.psf.detach(), measurements.is_opponent()
    if x.ndim == 4:
        sample = observe(x, measurements, sample_strips).for_noise_estimation()
        return blurred_image_profile(sample, estimator, opponent, measurements.periodogram(), psf)
    # A volume has one profile, estimated from a few concatenated slices. The PSF summed over depth
    # gives an upper bound on the detail that any slice can contain.
    area = math.prod([sum([len(range(side)[s]) for s in strips(side)]) for side in x.shape[3:]])
    step = -(-x.shape[2] // max(2, min(_MAX_SLICES, 2**22 // area)))
    picks = [partial(_strips_of_slice, k) for k in range(step // 2, x.shape[2], step)]
    slices = [observe(x, measurements, pick).for_noise_estimation()[:, :, 0] for pick in picks]
    parts = (block.of(plane) for plane in slices for block in blocks(tuple(plane.shape[2:])))
    spectrum = _periodogram(parts, with_fields(measurements, psf=psf.sum(2)))
    profile = blurred_image_profile(torch.cat(slices, 2), estimator, opponent, spectrum, psf.sum(2))
    return map_tensors(lambda values: values[:, :, None], with_fields(profile, place=None))


def _strips_of_slice(index: int, x: Tensor) -> Tensor:
    return sample_strips(x.narrow(2, index, 1))


def with_noise(measurements: Measurements, noise: Tensor | NoiseProfile) -> Measurements:
    """Record the noise of the channels to deblur, and the matching power spectrum model."""
    psf, measured = measurements.psf, measurements.periodogram
    if not isinstance(noise, NoiseProfile):
        rms = equivalent = safe_sqrt(channel_mean(noise * noise))
        model = _cached(lambda: fit_power_law(measured(), psf, rms))
    else:
        like, rms = measured().like, noise._sigma()[..., None, None]
        rms = rms if like.ndim == 4 else safe_sqrt(channel_mean(rms.square()))
        spectrum = noise_spectrum(noise, like)
        fitted = fit_power_law(measured(), psf, rms, spectrum)
        ratio = amplified_noise_power(spectrum, transfer_function(psf, like), fitted, like)
        # Chroma that seems cleaner than luminance was only subsampled.
        if measurements.is_opponent():
            ratio = ratio.maximum(ratio[:, :1] * (rms[:, :1] / safe_divisor(rms)).square())
        equivalent = rms * safe_sqrt(ratio)
        model = _cached(lambda: with_fields(fitted, noise_ratio=fitted.noise_ratio * ratio))
    return with_fields(
        measurements, noise=noise, rms_sigma=rms, equivalent_sigma=equivalent, power_law=model
    )


def _cached(compute: Callable[[], Value]) -> Callable[[], Value]:
    """Cache the result like `functools.cache`, in a form that `torch.compile` can trace."""
    cache: list[Value] = []

    def result() -> Value:
        if not cache:
            cache.append(compute())
        return cache[0]

    return result
