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
from ..ops.axes import spatial_axes
from ..preprocess.hot_pixels import replace_hot_pixels
from ..preprocess.saturation import measure_saturation
from ..tiling.slices import by_slice
from .containers import is_instance, without_labels
from .prepared import PreparedImage, prepare

_NEGLIGIBLE = 0.002  # σ, as a share of the image's range.
_UNEVEN = 1.4  # The ratio of two values of σ from which on the noise is not called uniform.
_COLORS = {
    "rgb": "denoised as luminance and chroma",
    "independent": "each channel is denoised on its own",
    "mosaic": "a raw Bayer mosaic, denoised in colour",
}


@dataclass(frozen=True)
class Analysis:
    """What `denoise` finds in an image, and what it will do. It prints as a few lines.

    Args:
        noise: The kind of noise: `"none"`, `"white"`, `"correlated"` between pixels,
            `"signal-dependent"`, or `"non-uniform"` across the image.
        sigma: Its root mean square over all pixels and channels, in the image's units.
        profile: Its full description, which `denoise` and every module take as `sigma`, unless it
            is that of a mosaic or of a sample of slices. None if a plain σ was given.
        color: How the channels are treated: `"rgb"`, `"independent"` or `"mosaic"`.
        missing: How many values are NaN, infinite, masked or `nodata`.
        saturated: How many values lie at a channel's maximum, if neighbouring pixels share that.
        hot_pixels: How many isolated values lie far beyond the noise. They are left unchanged.
        details: Further findings about the noise, in words.
        warnings: What may need the user's attention.
        images: For a batch, the analysis of each image. The other fields then summarise those:
            `noise` and `color` are `"mixed"` where they differ, and `profile` is None.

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
    channel_axis: int | None = None,
    color: str = "auto",
    nodata: float | None = None,
    spatial_dims: int = 2,
) -> Analysis:
    """Find out what `denoise` would measure and decide, without denoising.

    To overrule a finding, give `denoise` the argument `sigma` or `color`. `sigma` may be an edited
    profile, such as `analysis.profile._replace(clipping=None)`.

    Args:
        image: As for `denoise`. Of a Dask array, only a sample of rows, columns and slices is read,
            and the pixels are counted in that sample.
        sigma: The level of white noise, if known, in the image's units; or a `NoiseProfile`.
        channel_axis: The axis of the channels, such as -1.
        color: What the channels are, as for `denoise`.
        nodata: A value that marks missing pixels.
        spatial_dims: 3 for volumes and video.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 96).expand(3, 96, 96), 0.1)
        >>> analysis = td.analyze(noisy)
        >>> analysis.color
        'rgb'
        >>> result = td.MixedPriorBayes()(noisy, analysis.profile)
    """
    auto = AutoDenoiser(color=color, spatial_dims=spatial_dims)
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
    batch, found = as_nonempty_batch(prepared.pixels, prepared.dims), []
    missing = (
        [None] * len(batch) if prepared.missing is None else prepared.missing.reshape(batch.shape)
    )
    with full_precision(batch.device.type):
        for (x, noise), mask in zip(prepared.images(auto, sigma), missing, strict=True):
            found.append(describe(x, auto._analyze(x, auto._given(x, noise, detect=True)), mask))
    return found[0] if len(found) == 1 else _summary(found)


def describe(x: Tensor, measurements: Measurements, missing: Tensor | None) -> Analysis:
    """Of one `(1, C, ...)` image whose missing pixels have been filled."""
    noise, images = measurements.noise, split_if_mosaic(x, measurements)
    profile = noise if isinstance(noise, NoiseProfile) else None
    hot = by_slice(replace_hot_pixels, images, measurements.white_sigma, profile).mask
    values, threshold = as_float(x), measure_saturation(x).threshold
    at_top = values == values.amax(spatial_axes(x), keepdim=True)
    saturated = torch.zeros_like(at_top) if threshold is None else at_top & threshold.isfinite()
    saturated = saturated if missing is None else saturated & ~missing
    counts = 0 if missing is None else int(missing.sum()), int(saturated.sum()), int(hot.sum())
    sigma = float((noise if profile is None else profile.sigma).double().square().mean().sqrt())
    kind, details = ("white", ["as given"]) if profile is None else _kind_of(profile)
    negligible = 0 if profile is None else _NEGLIGIBLE * float(values.max() - values.min())
    if sigma <= negligible:
        kind, details = "none", []
    return Analysis(kind, sigma, profile, measurements.color, *counts, details=details)


def _kind_of(profile: NoiseProfile) -> tuple[str, list[str]]:
    """Judged by the noisiest channel, and without the extremes, which rest on few pixels."""
    channel = int(profile.sigma.transpose(0, 1).flatten(1).mean(1).argmax())

    def is_uneven(sigmas: Tensor | None, axes: int) -> bool:
        if sigmas is None:
            return False
        own = sigmas[:, min(channel, sigmas.shape[1] - 1)].flatten(-axes).double()
        low, high = own.quantile(own.new_tensor([0.1, 0.9]), dim=-1).flatten(1).mean(1)
        return bool(high > _UNEVEN * low)

    findings = {
        "correlated": is_uneven(profile.band_spectrum[..., :3, :].sqrt(), 2),
        "signal-dependent": is_uneven(profile.curve, 1),
        "non-uniform": is_uneven(profile.place, 2),
    }
    kind, *others = [name for name, holds in findings.items() if holds] or ["white"]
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
