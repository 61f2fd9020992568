"""Checks for mistakes that only an image's values reveal. A module's `forward` reads none."""

import math
from typing import Any

import torch
from torch import Tensor

from ..auto import AutoDenoiser
from ..base.measurements import Measurements
from ..inputs.images import as_batch, as_float, is_integer, per_image, working_dtype
from ..noise.profile import NoiseProfile
from ..noise.working_range import multiplied
from ..ops.borders import last_axes
from ..ops.complex_parts import as_parts
from ..ops.magnitudes import two_largest_magnitudes

_SAMPLES = 2**16  # Values of a plane that are looked at.
_FEW_LEVELS = 4
_MAX_NEGATIVE = 0.25
_MAX_SPAN = {torch.float32: 1e-18, torch.float64: 1e-80}


def sample(x: Tensor, dims: int = 2) -> Tensor:
    """Evenly spread pixels of each plane, as float64 `(planes, count)` on the CPU."""
    step = max(1, round((math.prod(x.shape[-dims:]) / _SAMPLES) ** (1 / dims))) | 1
    batch = as_batch(x.detach(), "x", dims, complex_ok=True)
    values = as_parts(batch[last_axes([slice(None, None, step)] * dims)])
    return values.cpu().double().flatten(2).flatten(0, 1)


def sigma_warnings(x: Tensor, sigma: Any, dims: int = 2) -> list[str]:
    """A warning if σ is on another scale than the image, as 25 is for an image from 0 to 1."""
    if sigma is None or isinstance(sigma, NoiseProfile) or not x.numel():
        return []
    level = float(per_image(sigma, x, "sigma", dims).detach().amax())
    values = sample(x, dims)
    if level <= float(values.max() - values.min()):
        return []
    low, high = map(float, as_parts(as_float(x.detach())).aminmax())
    if not level > high - low > 0:
        return []
    hint = f"; for {level:g} of 255, give {level / 255:.3g}" if high <= 2 else ""
    return [
        f"sigma is {level:g}, but the image only runs from {low:.4g} to {high:.4g}, so "
        f"all detail will go. Give it in the image's units{hint}"
    ]


def range_warnings(x: Tensor, dims: int) -> list[str]:
    """A warning if most values are so far below the largest that their squares underflow."""
    if is_integer(x) or not x.numel():
        return []
    sizes = sample(x, dims).abs()
    typical = sizes.masked_fill(sizes == 0, math.nan).nanmedian(1).values
    values = as_float(as_parts(as_batch(x.detach(), "x", dims, complex_ok=True)))
    largest = two_largest_magnitudes(values.flatten(2))[..., 0].flatten().cpu()
    if not (is_lost := typical < _MAX_SPAN[working_dtype(x)] * largest).any():
        return []
    return [
        f"most values are near {float(typical[is_lost][0]):.3g}, too far below the largest, "
        f"{float(largest[is_lost][0]):.3g}, to be restored. If the largest mark missing pixels, "
        "set them to NaN"
    ]


def check_is_magnitude(x: Tensor, kind: str, dims: int) -> None:
    """A few negative values are normal, such as after subtracting a radar's thermal noise."""
    if kind not in ("speckle", "rician") or x.is_complex() or not x.numel():
        return
    if (share := float((sample(x, dims) < 0).double().mean())) > _MAX_NEGATIVE:
        raise ValueError(
            f"noise={kind!r} needs an intensity or a magnitude, but {share:.0%} of the values are "
            "negative. An image in decibels has additive noise: use noise='auto'"
        )


def unit_of_noise(measurements: Measurements, auto: AutoDenoiser) -> Tensor | None:
    """What converts the measured noise to the user's units."""
    return None if auto._has_relative_sigma else measurements.unit


def estimate_warnings(measurements: Measurements, auto: AutoDenoiser) -> list[str]:
    """Where the network and the plain estimate disagree, unless the strength has settled it."""
    check, messages = measurements.cross_check, []
    if check is None:
        return []
    strength, unit = float(auto.strength.detach()), unit_of_noise(measurements, auto)

    def levels(mask: Tensor) -> str:
        floor, network = [
            float(multiplied(values, unit)[mask].mean()) for values in (check.floor, check.network)
        ]
        return (
            f"the flattest regions vary by sigma {floor:.3g}, but the network found {network:.2g}"
        )

    if check.overruled.any() and strength > 0:
        messages.append(
            f"{levels(check.overruled)}. That is removed as noise. If it is texture, give "
            "sigma, or strength=0"
        )
    if check.may_stay_noisy.any() and strength <= 1:
        messages.append(
            f"{levels(check.may_stay_noisy)}. That is kept as texture. If it is noise, give "
            "noise='white', sigma, or a strength above 1"
        )
    if check.may_be_texture.any() and strength >= 1:
        messages.append(
            "what is removed as noise may be fine texture. To keep it, give a strength under 1"
        )
    return messages


def has_few_levels(x: Tensor, dims: int) -> bool:
    """Whether most of some plane of integers lies within a few values, so that rounding matters."""
    if not is_integer(x) or not x.numel():
        return False
    values = sample(x, dims)
    near = (values - values.median(1, keepdim=True).values).abs() <= _FEW_LEVELS
    return bool(near.double().mean(1).max() >= 0.5)


def rounding_loses_signal(x: Tensor, exact: Tensor, rounded: Tensor, dims: int) -> bool:
    kept = sample(exact, dims)
    error = (sample(rounded, dims) - kept).clamp(-0.5, 0.5)  # A larger error is from clamping.
    # Rounding shifts faint light towards 0, or turns the shades of a faint picture into steps.
    light = kept.mean(1) - sample(x, dims).amin(1)
    shifted = error.mean(1).abs() > 0.05 * light + 0.01
    stepped = error.var(1, correction=0) > 0.1 * kept.var(1, correction=0) + 0.005
    return bool((shifted | stepped).any())
