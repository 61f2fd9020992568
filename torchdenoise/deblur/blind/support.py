"""Keeping an estimated PSF compact: pruning it, centring it, and fitting its size."""

import torch
from torch import Tensor
from torch.nn import functional as F

_MIN_PIECE = 0.04  # The share of the light in a connected piece that is kept.


def pruned(psf: Tensor, faint: float) -> Tensor:
    """Remove entries under `faint` times the peak and small isolated pieces, and normalise."""
    psf = psf * (psf > faint * psf.max())
    labels = _connected_pieces(psf > 0)
    masses = torch.bincount(labels.flatten(), psf.flatten())
    psf = psf * (masses[labels] >= (_MIN_PIECE * psf.sum()).minimum(masses.max()))
    return psf / psf.sum()


def _connected_pieces(mask: Tensor) -> Tensor:
    """Label each piece by the largest index in it, and the rest by 0."""
    labels = torch.arange(1.0, mask.numel() + 1, device=mask.device).view_as(mask) * mask
    while not torch.equal(spread := F.max_pool2d(labels[None], 3, 1, 1)[0] * mask, labels):
        labels = spread
    return labels.long()


def _offsets(psf: Tensor) -> Tensor:
    """Those of the rows and the columns from the centre, as `(2, h, w)`."""
    axes = [torch.arange(side).to(psf) - side // 2 for side in psf.shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def centred(psf: Tensor, margin: int, max_radius: int) -> Tensor:
    """Move the centroid to the centre by whole pixels, and leave `margin` around the support."""
    offsets = _offsets(psf)
    centroid = (offsets * psf).sum((1, 2)).round()
    extent = int((offsets - centroid[:, None, None])[:, psf > 0].abs().max())
    radius, (down, across) = min(extent + margin, max_radius), centroid.long().tolist()
    grow = radius - len(psf) // 2
    psf = F.pad(psf, (grow - across, grow + across, grow - down, grow + down))
    return psf / psf.sum()


def enlarged(psf: Tensor, factor: float) -> Tensor:
    """Interpolate the PSF for an image that is `factor` times as large."""
    radius = round(factor * (len(psf) // 2))
    positions = (torch.arange(-radius, radius + 1).to(psf) / factor)[:, None]
    weights = (1 - (positions - _offsets(psf)[1, 0]).abs()).relu()
    psf = weights @ psf @ weights.T
    return psf / psf.sum()


def blur_radius(psf: Tensor) -> float:
    """The root mean square distance from the centroid."""
    offsets = _offsets(psf)
    offsets = offsets - (offsets * psf).sum((1, 2), keepdim=True)
    return float((offsets.square() * psf).sum().sqrt())
