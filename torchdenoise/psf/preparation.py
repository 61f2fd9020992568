"""Making a PSF of a bead's image, or of an array that was laid out for an FFT."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..deblur.common.fourier import SMALL_PSF, checked_psf, crop_to_support, psf_axes
from ..inputs.arguments import Numbers, as_stored, numbers
from ..ops.blocks import block_mean
from ..ops.windows import window_sum

Tell = Callable[[str], object]
_LEAST_SIDE = 7  # A smaller array has no background to speak of.


def prepare_psf(measured: Numbers, tell: Tell, dims: int = 2) -> Tensor:
    """`psf.prepare`, where `tell` hears of each correction."""
    checked_psf(measured, dims)
    values, axes = numbers("psf", measured, signed=True), psf_axes(dims)
    if values.ndim > dims + 1:
        raise ValueError(f"psf must have shape ({axes}) or (C, {axes}); got {tuple(values.shape)}")
    psf = _corrected(values.reshape(-1, *values.shape[-dims:]), tell)
    psf = as_stored(psf / psf.sum(list(range(-dims, 0)), keepdim=True))
    return psf if values.ndim > dims else psf[0]


def _corrected(psf: Tensor, tell: Tell) -> Tensor:
    dims = psf.ndim - 1
    moved = torch.fft.fftshift(psf, list(range(-dims, 0))) if _is_on_corner(psf) else psf
    if moved is not psf:
        tell("the PSF was centred on its corner, and is moved to the middle")
    centred = _centred(torch.stack([_without_background(spot, tell) for spot in moved]), tell)
    if not torch.equal(centred, psf):
        return crop_to_support(centred, dims)
    small = crop_to_support(psf, dims) if max(psf.shape[1:]) > SMALL_PSF else psf
    if 2 * small.numel() < psf.numel():
        size = "×".join(map(str, small.shape[:0:-1]))
        tell(f"the PSF is mostly empty, and is cut to {size} pixels")
    return small


def _offsets(spot: Tensor) -> Tensor:
    """For each axis, how far along it each entry lies from the centre."""
    axes = [torch.arange(side).to(spot) - side // 2 for side in spot.shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def _is_on_corner(psf: Tensor) -> bool:
    total = psf.sum(0)
    weights, distances = (total - total.median()).relu().square(), _offsets(total).square().sum(0)
    now, moved = ((w * distances).sum() for w in (weights, torch.fft.fftshift(weights)))
    # A ring, too, would be more compact if moved, but it has nothing in its corner.
    return bool(moved < now * (0.7 if weights.flatten()[0] > 0.25 * weights.max() else 0.1))


def _rim(spot: Tensor) -> Tensor:
    """The outermost entries of each plane, in order, once round."""
    back = spot.flip(-2, -1)
    return torch.cat(
        [spot[..., 0, :-1], spot[..., :-1, -1], back[..., 0, :-1], back[..., :-1, -1]], -1
    )


def _without_background(spot: Tensor, tell: Tell) -> Tensor:
    if min(spot.shape[-2:]) < _LEAST_SIDE:
        return spot
    rim, distances = _rim(spot), _rim(_offsets(spot).square().sum(0))
    level, noise = rim.median(), rim.diff(2).abs().median() / 1.65
    rise, dip = spot.max() - level, level - spot.min()
    # A PSF's own skirt changes towards the corners, and from one ring to the next.
    far = distances > distances.median()
    tilt = rim[~far].median() - rim[far].median()
    slope = _rim(spot[..., 1:-1, 1:-1]).median() - level
    if tilt.abs() > 0.2 * level.abs() + noise or slope.abs() > 0.03 * max(rise, dip) + noise:
        return spot
    # A microscope's cone of light reaches the rim, but not in the plane of focus.
    if level - rim.median(-1).values.min() > 0.2 * level.abs() + noise:
        return spot
    if level > 0 and dip > 3 * rise + 6 * noise and spot.median() > level - 0.1 * dip:
        raise ValueError("the PSF is dark on a light ground; invert it")
    if rise <= 6 * noise:
        if noise > 0 and min(spot.shape[-2:]) > 2 * _LEAST_SIDE:
            raise ValueError("the PSF shows nothing that stands out from its noise")
        return spot
    bare, dims = spot - level, spot.ndim
    if noise > 0:  # Summed over a large frame, noise would outweigh the spot.
        nearby = block_mean(F.pad(bare, (1, 1) * dims)[None, None], (3,) * dims, 1)[0, 0]
        stands_out = nearby > 5 * noise / 3 ** (dims / 2)
        bare = bare.relu() * (window_sum(stands_out.to(bare), 5, 1, dims) > 0)
    if (spot - bare).abs().sum() < 0.01 * bare.sum():
        return spot
    what = f"a background of {level:.4g}" if level.abs() > noise else "noise around it"
    tell(f"the PSF has {what}, which is taken away")
    return bare


def _centred(psf: Tensor, tell: Tell) -> Tensor:
    """Moved by whole pixels. A lopsided one, as from camera shake, may be off by its own radius."""
    weights = psf.abs().sum(0) / psf.abs().sum()
    if weights.ndim == 3:  # Most of a microscope's light is out of focus, and cut off unevenly.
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
    ways = [
        f"{shift} {way}" for shift, way in zip(shifts, ("across", "down", "deep"), strict=False)
    ]
    tell(f"the PSF is off centre by {' and '.join(ways)}, and is moved back")
    return F.pad(psf, [max(0, 2 * k) for shift in shifts for k in (-shift, shift)])
