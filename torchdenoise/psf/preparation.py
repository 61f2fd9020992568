"""Preparation of a PSF from the image of a bead, or from an array in FFT layout."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..deblur.common.fourier import SMALL_PSF, checked_psf, crop_to_support, psf_axes
from ..inputs.arguments import Numbers, numbers, to_default_dtype
from ..ops.blocks import block_mean
from ..ops.windows import window_sum

Report = Callable[[str], object]
_MIN_SIDE = 7  # A smaller array has too little background to estimate.


def prepare_psf(measured: Numbers, report: Report, dims: int = 2) -> Tensor:
    """Implement `psf.prepare`. `report` is called with a message for each correction."""
    checked_psf(measured, dims)
    values, axes = numbers("psf", measured, signed=True), psf_axes(dims)
    if values.ndim > dims + 1:
        raise ValueError(f"psf must have shape ({axes}) or (C, {axes}); got {tuple(values.shape)}")
    psf = _correct(values.reshape(-1, *values.shape[-dims:]), report)
    psf = to_default_dtype(psf / psf.sum(list(range(-dims, 0)), keepdim=True))
    return psf if values.ndim > dims else psf[0]


def _correct(psf: Tensor, report: Report) -> Tensor:
    dims = psf.ndim - 1
    moved = torch.fft.fftshift(psf, list(range(-dims, 0))) if _is_on_corner(psf) else psf
    if moved is not psf:
        report("the PSF was centred on its corner (FFT layout); it has been moved to the centre")
    centred = _centre(torch.stack([_remove_background(spot, report) for spot in moved]), report)
    if not torch.equal(centred, psf):
        return crop_to_support(centred, dims)
    cropped = crop_to_support(psf, dims) if max(psf.shape[1:]) > SMALL_PSF else psf
    if 2 * cropped.numel() < psf.numel():
        size = "×".join(map(str, cropped.shape[:0:-1]))
        report(f"the PSF is mostly empty; it has been cropped to {size} pixels")
    return cropped


def _offsets(spot: Tensor) -> Tensor:
    """Return each entry's offset from the centre, along each axis."""
    axes = [torch.arange(side).to(spot) - side // 2 for side in spot.shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def _is_on_corner(psf: Tensor) -> bool:
    total = psf.sum(0)
    weights, distances = (total - total.median()).relu().square(), _offsets(total).square().sum(0)
    now, moved = ((w * distances).sum() for w in (weights, torch.fft.fftshift(weights)))
    # Shifting would also make a ring more compact, but a ring is empty at the corner.
    return bool(moved < now * (0.7 if weights.flatten()[0] > 0.25 * weights.max() else 0.1))


def _border(spot: Tensor) -> Tensor:
    """Return the border entries of each plane, in order around its perimeter."""
    back = spot.flip(-2, -1)
    edges = [spot[..., 0, :-1], spot[..., :-1, -1], back[..., 0, :-1], back[..., :-1, -1]]
    return torch.cat(edges, -1)


def _remove_background(spot: Tensor, report: Report) -> Tensor:
    if min(spot.shape[-2:]) < _MIN_SIDE:
        return spot
    border, distances = _border(spot), _border(_offsets(spot).square().sum(0))
    level, noise = border.median(), border.diff(2).abs().median() / 1.65
    peak, dip = spot.max() - level, level - spot.min()
    # Unlike a background, a PSF's tail changes towards the corners and from one ring to the next.
    far = distances > distances.median()
    tilt = border[~far].median() - border[far].median()
    slope = _border(spot[..., 1:-1, 1:-1]).median() - level
    if tilt.abs() > 0.2 * level.abs() + noise or slope.abs() > 0.03 * max(peak, dip) + noise:
        return spot
    # A microscope's cone of defocused light reaches the border, except in the focal plane.
    if level - border.median(-1).values.min() > 0.2 * level.abs() + noise:
        return spot
    if level > 0 and dip > 3 * peak + 6 * noise and spot.median() > level - 0.1 * dip:
        raise ValueError("the PSF is dark on a light background; invert it")
    if peak <= 6 * noise:
        if noise > 0 and min(spot.shape[-2:]) > 2 * _MIN_SIDE:
            raise ValueError("the PSF has no peak that stands out from its noise")
        return spot
    cleaned, dims = spot - level, spot.ndim
    if noise > 0:  # Summed over a large frame, noise would outweigh the spot.
        local_mean = block_mean(F.pad(cleaned, (1, 1) * dims)[None, None], (3,) * dims, 1)[0, 0]
        is_signal = local_mean > 5 * noise / 3 ** (dims / 2)
        cleaned = cleaned.relu() * (window_sum(is_signal.to(cleaned), 5, 1, dims) > 0)
    if (spot - cleaned).abs().sum() < 0.01 * cleaned.sum():
        return spot
    removed = f"a background of {level:.4g}" if level.abs() > noise else "noise around it"
    report(f"the PSF has {removed}, which has been removed")
    return cleaned


def _centre(psf: Tensor, report: Report) -> Tensor:
    """Centre the PSF by whole pixels. An asymmetric one (camera shake) may be off by its radius."""
    weights = psf.abs().sum(0) / psf.abs().sum()
    if weights.ndim == 3:  # Most of a microscope's light is defocused, and is cropped unevenly.
        weights = weights.square() / weights.square().sum()
    axes, offsets = list(range(weights.ndim)), _offsets(weights).flatten(1)
    centroid = offsets @ weights.flatten()
    radius = ((offsets - centroid[:, None]).square() @ weights.flatten()).sum().sqrt()
    odd = torch.tensor([1 - side % 2 for side in weights.shape])
    mirror = weights.flip(axes).roll(((2 * centroid).round().long() + odd).tolist(), axes)
    symmetric = (weights * mirror).sum() > 0.9 * weights.square().sum()
    if centroid.abs().max() < 0.75 or not (symmetric or centroid.norm() > radius):
        return psf
    shifts = centroid.round().long().tolist()[::-1]
    labels = [f"{shift} in {axis}" for shift, axis in zip(shifts, "xyz", strict=False)]
    report(f"the PSF is off centre by {' and '.join(labels)} (in pixels); it has been centred")
    return F.pad(psf, [max(0, 2 * k) for shift in shifts for k in (-shift, shift)])
