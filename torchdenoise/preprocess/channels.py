"""Deciding whether an image's channels are a colour picture, spectra, unrelated, or a mosaic."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..noise.profile import NoiseProfile
from ..ops.guarded import safe_divisor
from ..tiling.slices import middle_slice
from ..tiling.strips import normalised_strips
from .bayer import is_mosaic

COLORS = "auto", "rgb", "independent", "mosaic", "spectral"
MIN_SPECTRAL_CHANNELS = 8
_MAX_CONTRAST_RATIO = 15.0  # Between two channels of a colour picture.
_MIN_CORRELATION = 0.25  # Between the edges in two channels of a colour picture.
_STRONG_CORRELATION = 0.85


def choose_color(color: str, channels: int, noise: object = None, is_complex: bool = False) -> str:
    """The colour treatment that follows from the arguments: any of `COLORS` but `"auto"`."""
    if is_complex:
        if color not in ("auto", "independent") or getattr(noise, "opponent", False):
            raise ValueError("the channels of a complex image can only be treated as independent")
        return "independent"
    if channels != {"rgb": 3, "mosaic": 1}.get(color, channels):
        raise ValueError(f"color={color!r} does not fit an image of {channels} channel(s)")
    if isinstance(noise, NoiseProfile):  # It describes the noise in the channels of one treatment.
        return "rgb" if noise.opponent else color if color == "spectral" else "independent"
    return color if color != "auto" else "rgb" if channels == 3 else "independent"


def detect_color(image: Tensor) -> str:
    """The treatment that the values of one `(1, C, ...)` image call for. This reads them."""
    planes = middle_slice(image)
    if planes.shape[1] == 3:
        return "independent" if are_unrelated(planes) else "rgb"
    return "mosaic" if planes.shape[1] == 1 and is_mosaic(planes) else "independent"


def are_unrelated(images: Tensor) -> Tensor:
    """For each of `(N, 3, H, W)` images, whether it clearly is not a colour picture."""
    x = normalised_strips(images)
    if min(x.shape[2:]) < 32:
        return (x.abs().amax((2, 3)) == 0).any(1)
    fine, coarse = [_differences(F.avg_pool2d(x, side)) for side in (4, 16)]
    contrast = coarse.square().mean(2).sqrt()
    unequal = contrast.amax(1) > _MAX_CONTRAST_RATIO * contrast.amin(1)
    # Fine detail, or a camera's noise, that all channels share.
    correlated = _correlations(_differences(x)).amin((1, 2)) > _MIN_CORRELATION
    # The differences between block means shrink with the block size for noise, and grow for edges.
    has_edges = contrast > fine.square().mean(2).sqrt()
    # Red rock on a blue sky separates red from blue, but green still correlates with both.
    others = 1 - torch.eye(3, dtype=x.dtype, device=x.device)
    at_fine, at_coarse = [(_correlations(v).abs() * others).amax(2) for v in (fine, coarse)]
    # Heavy noise on a smooth scene hides the correlation, except between large blocks.
    isolated = (at_fine < _MIN_CORRELATION) & (at_coarse < _STRONG_CORRELATION)
    return unequal | (~correlated & (has_edges.sum(1) > 1) & (has_edges & isolated).any(1))


def _differences(x: Tensor) -> Tensor:
    return torch.cat([x.diff(dim=2).flatten(2), x.diff(dim=3).flatten(2)], 2)


def _correlations(values: Tensor) -> Tensor:
    """`(N, C, C)` from `(N, C, samples)`. A constant channel gives 0."""
    values = values - values.mean(2, keepdim=True)
    values = values / safe_divisor(values.square().sum(2, keepdim=True)).sqrt()
    return values @ values.mT
