"""`analyze`: what `denoise` finds in an image, in a form for people to read."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..auto import AutoDenoiser, split_if_mosaic
from ..backend.dispatch import full_precision
from ..base import Measurements
from ..inputs.arguments import Numbers
from ..inputs.images import as_float, as_nonempty_batch
from ..noise.profile import NoiseProfile
from ..noise.working_range import multiplied
from ..ops.axes import spatial_axes
from ..preprocess.hot_pixels import replace_hot_pixels
from ..preprocess.noise_kinds import before_denoising, changes_input
from ..preprocess.saturation import measure_saturation
from ..preprocess.speckle import number_of_looks
from ..tiling.slices import by_slice
from .checks import estimate_warnings, unit_of_noise
from .containers import is_instance, without_labels
from .prepared import PreparedImage, prepare
from .suspicions import root_mean_square, suspicions

_NEGLIGIBLE = 0.002  # σ, as a share of the image's range.
_VISIBLY_HOT = 0.05  # Of that range. With no noise, any local maximum lies far beyond the noise.
_UNEVEN = 1.4  # The ratio of two values of σ from which on the noise is not called uniform.
_COLORS = {
    "rgb": "denoised as luminance and chroma",
    "independent": "each channel is denoised on its own",
    "mosaic": "a raw Bayer mosaic, denoised in colour",
    "spectral": "correlated channels, denoised in their principal components",
}


@dataclass(frozen=True)
class Analysis:
    """What `denoise` finds in an image, and what it will do. It prints as a few lines.

    Args:
        noise: The kind of noise: `"none"`, `"white"`, `"correlated"` between pixels,
            `"signal-dependent"`, `"non-uniform"` across the image, or `"impulse"`; or the kind that
            was named.
        sigma: Its root mean square over all pixels and channels, in the image's units. It leaves
            out impulses, stripes and periodic patterns. For speckle, it is the logarithm's.
        profile: Its full description, which `denoise` and every module take as `sigma`, unless it
            is that of a mosaic or of a sample of slices. None if a plain σ was given.
        color: How the channels are treated: `"rgb"`, `"independent"`, `"mosaic"` or `"spectral"`.
        missing: How many values are NaN, infinite, masked or `nodata`.
        saturated: How many values lie at a channel's maximum, if neighbouring pixels share that.
        hot_pixels: How many isolated values lie far beyond the noise. They are left unchanged.
        details: Further findings about the noise, in words.
        warnings: What may need the user's attention: those that `denoise` gives, and any suspicion
            of stripes, a periodic pattern or impulses, which only `analyze` looks for.
        images: For a batch, the analysis of each image. The other fields then summarise those:
            `noise` and `color` are `"mixed"` where they differ, and `profile` is None.

    See Also:
        - `analyze`: Returns this class.
        - `NoiseProfile`: The full description of the noise.

    Examples:
        >>> import torch, torchdenoise as td
        >>> analysis = td.analyze(td.add_noise(torch.linspace(0, 1, 96).expand(96, 96), 0.1))
        >>> analysis.noise, round(analysis.sigma, 1)
        ('white', 0.1)
    """

    noise: str
    sigma: float
    profile: NoiseProfile | None = field(repr=False)
    color: str
    missing: int = 0
    saturated: int = 0
    hot_pixels: int = 0
    details: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    images: list["Analysis"] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        color = f"{self.color} ({_COLORS[self.color]})" if self.color in _COLORS else self.color
        lines = [
            "; ".join([f"noise: {self.noise}, sigma {self.sigma:.3g}", *self.details]),
            f"color: {color}",
            f"pixels: {self.missing} missing, {self.saturated} saturated, {self.hot_pixels} hot",
        ]
        count = [f"{len(self.images)} images"] if self.images else []
        return "\n".join([*count, *lines, *[f"warning: {message}" for message in self.warnings]])


@torch.no_grad()
def analyze(
    image: Any,
    sigma: Numbers | NoiseProfile | None = None,
    *,
    noise: str = "auto",
    channel_axis: int | None = None,
    color: str = "auto",
    nodata: float | None = None,
    spatial_dims: int = 2,
) -> Analysis:
    """Find out what `denoise` would measure and decide, without denoising.

    To overrule a finding, give `denoise` the argument `sigma`, `noise` or `color`. `sigma` may be
    an edited profile, such as `analysis.profile._replace(clipping=None)`.

    Args:
        image: As for `denoise`. Of a Dask array, only a sample of rows, columns and slices is read,
            and the pixels are counted in that sample.
        sigma: The level of white noise, if known, in the image's units; or a `NoiseProfile`.
        noise: The kind of noise, as for `denoise`.
        channel_axis: The axis of the channels, such as -1.
        color: What the channels are, as for `denoise`.
        nodata: A value that marks missing pixels.
        spatial_dims: 3 for volumes and video.

    Returns:
        An `Analysis`, which prints as a few lines. For a batch, it summarises all the images.

    Notes:
        It runs the same noise estimator as `denoise`, so it shares the errors that are listed
        there.

    See Also:
        - `denoise`: Removes the noise that this function describes.
        - `estimate_sigma`: Faster, and enough if the noise is known to be white.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 96).expand(3, 96, 96), 0.1)
        >>> analysis = td.analyze(noisy)
        >>> analysis.color
        'rgb'
        >>> result = td.MixedPriorBayes()(noisy, analysis.profile)
    """
    auto = AutoDenoiser(noise=noise, color=color, spatial_dims=spatial_dims)
    array, sigma, _ = without_labels(image, sigma)
    if is_instance(array, "dask.array", "Array"):
        from .lazy import computed_sample

        if getattr(sigma, "ndim", 0) >= spatial_dims:
            axis = channel_axis if sigma.ndim == array.ndim else None
            sigma = computed_sample(sigma, axis, spatial_dims)
        array = computed_sample(array, channel_axis, spatial_dims)
    prepared, sigma, _ = prepare(array, sigma, channel_axis, nodata, spatial_dims)
    analysis = analysis_of(auto, prepared, sigma)
    return replace(analysis, warnings=[*prepared.warnings, *analysis.warnings])


def analysis_of(auto: AutoDenoiser, prepared: PreparedImage, sigma: Any) -> Analysis:
    batch, found = as_nonempty_batch(prepared.pixels, prepared.dims, True), []
    missing = (
        [None] * len(batch) if prepared.missing is None else prepared.missing.reshape(batch.shape)
    )
    with full_precision(batch.device.type):
        for (x, noise), mask in zip(prepared.images(auto, sigma), missing, strict=True):
            found.append(describe(*auto._measure(x, noise), auto, mask))
    return found[0] if len(found) == 1 else _summary(found)


def describe(
    x: Tensor, measurements: Measurements, auto: AutoDenoiser, missing: Tensor | None
) -> Analysis:
    """Of one `(1, C, ...)` image whose missing pixels have been filled, in its unit."""
    named, unit = auto.noise, unit_of_noise(measurements, auto)
    noise, statistics = measurements.noise, measurements.kind_statistics
    is_complex, x = x.is_complex(), x.abs() if x.is_complex() else x
    profile = noise if isinstance(noise, NoiseProfile) else None
    additive = by_slice(before_denoising, split_if_mosaic(x, measurements), named, statistics)
    replaced = by_slice(replace_hot_pixels, additive, measurements.white_sigma, profile).replaced
    span = float(replaced.max() - replaced.min())
    hot = (additive - replaced).abs() > _VISIBLY_HOT * span
    missing_count = 0 if missing is None else int(missing.sum())
    counts = missing_count, _count_saturated(x, missing), int(hot.sum())
    levels = noise if profile is None else profile.sigma
    scaled_sigma, sigma = root_mean_square(levels), root_mean_square(multiplied(levels, unit))
    kind, details = ("white", ["as given"]) if profile is None else _kind_of(profile)
    if scaled_sigma <= (0 if profile is None else _NEGLIGIBLE * span):
        kind, details = "none", []
    if named not in ("auto", "white") or changes_input(named, statistics):
        rest = [_about_kind(named, measurements, sigma), f"what is left is {kind}"]
        kind, details = "impulse" if named == "auto" else named, [*rest, *details]
    if (basis := measurements.basis) is not None:
        details.append(
            f"{int(basis.rank())} component(s) of {int(basis.related.sum())} channels exceed it"
        )
    warnings = estimate_warnings(measurements, auto)
    if named == "auto" and not is_complex:
        warnings += suspicions(
            additive, hot, scaled_sigma, 1 if unit is None else float(unit.max())
        )
    profile = multiplied(profile, unit)
    return Analysis(kind, sigma, profile, measurements.color, *counts, details, warnings)


def _count_saturated(x: Tensor, missing: Tensor | None) -> int:
    values, threshold = as_float(x), measure_saturation(x).threshold
    if threshold is None:
        return 0
    saturated = (values == values.amax(spatial_axes(x), keepdim=True)) & threshold.isfinite()
    return int((saturated if missing is None else saturated & ~missing).sum())


def _about_kind(named: str, measurements: Measurements, sigma: float) -> str:
    if named == "speckle":
        intensity, amplitude = [number_of_looks(max(k * sigma**2, 1e-6)) for k in (1, 4)]
        return f"{intensity:.1f} looks if it is an intensity, {amplitude:.1f} if an amplitude"
    if named == "rician":
        is_given = isinstance(measurements.noise, Tensor)
        measured = multiplied(measurements.kind_statistics, measurements.unit)
        level = sigma if is_given else float(measured.mean())
        return f"its bias is removed for sigma {level:.3g}"
    return "the corrupted pixels are replaced" if named in ("auto", "impulse") else "removed first"


def departures_from_white(profile: NoiseProfile) -> list[str]:
    """The ways in which the noise is not white and uniform, with the strongest first.

    They are judged in the noisiest channel, and without the extremes, which rest on few pixels.
    """
    channel = int(profile.sigma.transpose(0, 1).flatten(1).mean(1).argmax())

    def unevenness(sigmas: Tensor | None, axes: int) -> float:
        if sigmas is None:
            return 1.0
        own = sigmas[:, min(channel, sigmas.shape[1] - 1)].flatten(-axes).cpu().double()
        low, high = own.quantile(own.new_tensor([0.1, 0.9]), dim=-1).flatten(1).mean(1)
        return float(high / low)

    ratios = {
        "correlated": unevenness(profile.band_spectrum[..., :3, :].sqrt(), 2),
        "signal-dependent": unevenness(profile.curve, 1),
        "non-uniform": unevenness(profile.place, 2),
    }
    found = [name for name, ratio in ratios.items() if ratio > _UNEVEN]
    return sorted(found, key=lambda name: -ratios[name])


def _kind_of(profile: NoiseProfile) -> tuple[str, list[str]]:
    kind, *others = departures_from_white(profile) or ["white"]
    details = [f"also {' and '.join(others)}"] if others else []
    if profile.clipping is not None and profile.clipping.isfinite().any():
        details.append("clipped, and its bias is corrected")
    if profile.toning is not None and profile.toning.max() > 0.5:
        details.append("biased by a tone curve, which is corrected")
    return kind, details


def _summary(images: list[Analysis]) -> Analysis:
    def common(values: set[str]) -> str:
        return values.pop() if len(values) == 1 else "mixed"

    return Analysis(
        common({one.noise for one in images}),
        math.sqrt(sum(one.sigma**2 for one in images) / len(images)),
        None,
        common({one.color for one in images}),
        sum(one.missing for one in images),
        sum(one.saturated for one in images),
        sum(one.hot_pixels for one in images),
        warnings=[f"image {k}: {text}" for k, one in enumerate(images) for text in one.warnings],
        images=images,
    )
