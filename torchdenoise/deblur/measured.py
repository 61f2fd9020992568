"""Making a PSF of a bead's image, or of an array that was laid out for an FFT."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from ..inputs.arguments import Numbers, as_stored, numbers
from .fourier import SMALL_PSF, checked_psf, without_surround

Tell = Callable[[str], object]
_LEAST_SIDE = 7  # A smaller array has no background to speak of.


def prepared(measured: Numbers, tell: Tell) -> Tensor:
    """`psf.prepare`, where `tell` hears of each correction."""
    checked_psf(measured)
    values = numbers("psf", measured, signed=True)
    if values.ndim > 3:
        raise ValueError(f"psf must have shape (h, w) or (C, h, w); got {tuple(values.shape)}")
    psf = _corrected(values.reshape(-1, *values.shape[-2:]), tell)
    psf = as_stored(psf / psf.sum((1, 2), keepdim=True))
    return psf if values.ndim == 3 else psf[0]


def _corrected(psf: Tensor, tell: Tell) -> Tensor:
    moved = torch.fft.fftshift(psf, (1, 2)) if _is_on_corner(psf) else psf
    if moved is not psf:
        tell("the PSF was centred on its corner, and is moved to the middle")
    centred = _centred(torch.stack([_without_background(plane, tell) for plane in moved]), tell)
    if not torch.equal(centred, psf):
        return without_surround(centred)
    small = without_surround(psf) if max(psf.shape[1:]) > SMALL_PSF else psf
    if 2 * small.numel() < psf.numel():
        tell(f"the PSF is mostly empty, and is cut to {small.shape[2]}×{small.shape[1]} pixels")
    return small


def _offsets(plane: Tensor) -> Tensor:
    """`(2, h, w)` how far down and across each entry lies from the centre."""
    axes = [torch.arange(side).to(plane) - side // 2 for side in plane.shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def _is_on_corner(psf: Tensor) -> bool:
    total = psf.sum(0)
    weights, distances = (total - total.median()).relu().square(), _offsets(total).square().sum(0)
    now, moved = ((w * distances).sum() for w in (weights, torch.fft.fftshift(weights)))
    # A ring, too, would be more compact if moved, but it has nothing in its corner.
    return bool(moved < now * (0.7 if weights[0, 0] > 0.25 * weights.max() else 0.1))


def _rim(plane: Tensor) -> Tensor:
    """The outermost entries, in order, once round."""
    sides = plane[0, :-1], plane[:-1, -1], plane[-1, 1:].flip(0), plane[1:, 0].flip(0)
    return torch.cat(sides)


def _without_background(plane: Tensor, tell: Tell) -> Tensor:
    if min(plane.shape) < _LEAST_SIDE:
        return plane
    rim, distances = _rim(plane), _rim(_offsets(plane).square().sum(0))
    level, noise = rim.median(), rim.diff(2).abs().median() / 1.65
    rise, dip = plane.max() - level, level - plane.min()
    # A PSF's own skirt falls towards the corners, and from one ring to the next.
    far = distances > distances.median()
    tilt, slope = rim[~far].median() - rim[far].median(), _rim(plane[1:-1, 1:-1]).median() - level
    if tilt.abs() > 0.2 * level.abs() + noise or slope.abs() > 0.03 * max(rise, dip) + noise:
        return plane
    if level > 0 and dip > 3 * rise + 6 * noise and plane.median() > level - 0.1 * dip:
        raise ValueError("the PSF is dark on a light ground; invert it")
    if rise <= 6 * noise:
        if noise > 0 and min(plane.shape) > 2 * _LEAST_SIDE:
            raise ValueError("the PSF shows nothing that stands out from its noise")
        return plane
    bare = plane - level
    if noise > 0:  # Summed over a large frame, noise would outweigh the spot.
        stands_out = F.avg_pool2d(bare[None], 3, 1, 1) > 5 * noise / 3
        bare = bare.relu() * F.max_pool2d(stands_out.to(bare), 5, 1, 2)[0]
    if (plane - bare).abs().sum() < 0.01 * bare.sum():
        return plane
    what = f"a background of {level:.4g}" if level.abs() > noise else "noise around it"
    tell(f"the PSF has {what}, which is taken away")
    return bare


def _centred(psf: Tensor, tell: Tell) -> Tensor:
    """Moved by whole pixels. A lopsided one, as from camera shake, may be off by its own radius."""
    weights = psf.abs().sum(0) / psf.abs().sum()
    offsets = _offsets(weights)
    centroid = (offsets * weights).sum((1, 2))
    radius = ((offsets - centroid[:, None, None]).square() * weights).sum().sqrt()
    odd = [int(1 - side % 2) for side in weights.shape]
    mirror = weights.flip(0, 1).roll(
        ((2 * centroid).round().long() + torch.tensor(odd)).tolist(), (0, 1)
    )
    symmetric = (weights * mirror).sum() > 0.9 * weights.square().sum()
    if centroid.abs().max() < 0.75 or not (symmetric or centroid.norm() > radius):
        return psf
    down, across = centroid.round().long().tolist()
    tell(f"the PSF is off centre by {across} across and {down} down, and is moved back")
    return F.pad(psf, [max(0, 2 * k) for k in (-across, across, -down, down)])
