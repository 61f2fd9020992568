"""Deblurring one image and checking the result, alike for `deconvolve`, Dask and the commands."""

import copy
from typing import Any

import torch
from torch import Tensor

from ..compose.tiled import Tiled, obstacle_to_tiling
from ..deblur.blind.plausibility import fails_in_places, ringing_scores
from ..deblur.blind.regions import estimate_psf
from ..deblur.blind.support import blur_radius
from ..deblur.common.deblurrer import Deblurrer
from ..deblur.common.fourier import psf_for
from ..deblur.plug_and_play import PlugAndPlayDeconvolution
from ..inputs.images import as_float, mask_union, nonfinite_mask
from ..noise.working_range import divided, to_working_range
from ..preprocess.constant_fill import find_constant_fill
from ..preprocess.missing import fill_by_mirroring
from ..tiling.tiles import Tile, crop_tile

_TILE = {2: 1024, 3: 96}  # Deblurrers use more memory per pixel than denoisers.
_SAMPLE_SIDE = 512
_MIN_RADIUS = 1.0  # In pixels. The edges of a sharp photograph are about this soft.
_NO_GAIN, _HARM = 0.955, 1.02  # The median `ringing_scores` of a useless PSF, and of a harmful one.


def tiled(module: Deblurrer) -> Any:
    return module if obstacle_to_tiling(module) else Tiled(module, _TILE[module.spatial_dims])


def with_psf(module: Deblurrer, psf: Tensor) -> Deblurrer:
    module = copy.deepcopy(module)
    module.psf = psf
    return module


def central_tile(size: tuple[int, ...], side: int) -> Tile:
    sides = [min(side, length) for length in size]
    return crop_tile([(a - b) // 2 for a, b in zip(size, sides, strict=True)], sides, size)


def blind_psf(x: Tensor, radius: int | None) -> Tensor:
    """Estimate the PSF of a `(1, C, H, W)` image, whose missing pixels are NaN."""
    if x.is_complex():
        raise TypeError(f"a PSF can be estimated only from a real image; got {x.dtype}")
    missing = nonfinite_mask(x)
    x = to_working_range(fill_by_mirroring(x.detach(), missing)).x
    any_blur = torch.full((1, 1, 3, 3), 1 / 9, device=x.device)
    return estimate_psf(x, mask_union(missing, find_constant_fill(x, any_blur)), radius)


def deblur_blindly(
    module: Deblurrer, x: Tensor, sigma: Any, radius: int | None, messages: list[str]
) -> tuple[Tensor, Tensor]:
    """Return the result for one image, which is `x` itself if it has no blur, and the estimate."""
    psf = blind_psf(x, radius)
    if blur_radius(psf) < _MIN_RADIUS:
        messages.append("no blur was found, so the image is unchanged. If it has any, give psf")
        return x, psf
    own: list[str] = []
    result, scores = deblur_and_check(with_psf(module, psf), x, sigma, own)
    if scores is None:
        sample = central_tile(tuple(x.shape[2:]), _SAMPLE_SIDE).of(x)
        scores = deblur_and_check(PlugAndPlayDeconvolution(psf).to(x.device), sample, None, own)[1]
    if scores is None or not len(scores) or scores.median() > _NO_GAIN:
        messages.append(
            "no blur was found that explains the image, so it is unchanged. It is sharp, or its "
            "blur is uneven or too large. To deblur it anyway, give its true or estimated psf"
        )
        return x, psf
    messages += own
    return result, psf


def deblur_and_check(
    module: Deblurrer, x: Tensor, sigma: Any, messages: list[str]
) -> tuple[Tensor, Tensor | None]:
    """Also return the ringing scores, but only for plug-and-play: the others amplify noise."""
    scaled, _, unit = to_working_range(x)
    fill = None if x.is_complex() else module._constant_fill(scaled)
    if fill is not None and fill.any():
        messages.append(
            f"{float(fill.float().mean()):.0%} of the pixels are a constant margin, which is taken "
            "as missing. To deblur it too, give border='no-fill'"
        )
    result = tiled(module)(x, sigma)
    if not isinstance(module, PlugAndPlayDeconvolution):
        return result, None
    x = scaled if fill is None else as_float(scaled).masked_fill(fill, torch.nan)
    sharp = divided(result, unit)
    scores = ringing_scores(x, sharp)
    if len(scores) and scores.median() > _HARM:
        messages.append(
            "the PSF does not explain the image, and the result may ring. Check the PSF"
        )
    elif fails_in_places(x, sharp, psf_for(module.psf, x)):
        messages.append(
            "the PSF does not explain parts of the image, which may ring. It may be wrong, or the "
            "blur may be uneven; if so, deblur a crop"
        )
    return result, scores
