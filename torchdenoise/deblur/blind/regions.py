"""From an image to the few grey regions from which its PSF is estimated."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...denoisers.learned_shrinkage import LearnedShrinkage
from ...inputs.images import as_float, mask_union
from ...noise.mad import mad_sigma
from ...ops.borders import region
from ...preprocess.missing import fill_smoothly
from ...preprocess.saturation import measure_saturation
from .pyramid import coarse_to_fine

MAX_RADIUS = 40  # Unless a size is given.
_SIDE_TO_RADIUS = 11  # A region needs so many radii of the PSF to hold enough edges.
_REGIONS, _REGION_SIDE = 3, 448
_HEAVY_NOISE = 0.012  # σ, relative to the contrast.


@torch.no_grad()
def estimate_psf(x: Tensor, missing: Tensor | None, radius: int | None = None) -> Tensor:
    """Estimate the `(h, w)` PSF of one `(1, C, H, W)` image whose missing pixels are finite."""
    saturation = measure_saturation(x)
    if saturation.threshold is not None and saturation.ceiling is not None:
        # White paper is not clipped by much, and the edges of print are all that there is.
        missing = mask_union(
            missing, (as_float(x) >= saturation.threshold) & saturation.ceiling.isinf()
        )
    grey = as_float(x).mean(1, keepdim=True)
    valid = torch.ones_like(grey) if missing is None else (~missing.any(1, True)).to(grey.dtype)
    side = max(_REGION_SIDE, _SIDE_TO_RADIUS * (radius or 0))
    grey, valid = _best_regions(grey, valid, side)
    values = grey[valid > 0]
    if len(values) < 2 or radius == 0:
        return torch.ones(1, 1, device=x.device)
    low, high = values[:: 1 + len(values) // 2**18].quantile(values.new_tensor([0.002, 0.998]))
    if not high > low:
        return torch.ones(1, 1, device=x.device)
    grey, valid = ((grey - low) / (high - low)).float(), valid.float()
    if float((sigma := mad_sigma(grey)).mean()) > _HEAVY_NOISE:
        grey = LearnedShrinkage().to(grey.device)(grey, sigma)
    radius = radius or max(1, min(MAX_RADIUS, min(grey.shape[2:]) // _SIDE_TO_RADIUS))
    return coarse_to_fine(fill_smoothly(grey, valid == 0), valid, radius)


def _best_regions(grey: Tensor, valid: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Choose regions that do not overlap, and have strong edges in every direction."""
    if grey.numel() <= _REGIONS * side**2:
        return grey, valid
    size, cell = [min(side, length) for length in grey.shape[2:]], min(32, *grey.shape[2:])
    scores = _cornerness(grey, valid, cell, [length // cell for length in size])
    corners: list[list[int]] = []
    while len(corners) < _REGIONS and scores.max() > -torch.inf:
        row, column = divmod(int(scores.argmax()), scores.shape[1])
        pairs = zip((row, column), grey.shape[2:], size, strict=True)
        corners.append([min(k * cell, whole - own) for k, whole, own in pairs])
        rows, columns = [
            slice(max(0, k - side // cell + 1), k + side // cell) for k in (row, column)
        ]
        scores[rows, columns] = -torch.inf
    crops = [torch.cat([region(v, corner, size) for corner in corners]) for v in (grey, valid)]
    return crops[0], crops[1]


def _cornerness(grey: Tensor, valid: Tensor, cell: int, cells: list[int]) -> Tensor:
    """The smaller eigenvalue of the structure tensor, in each window of so many cells."""
    step = max(1, cell // 8)  # At this size, neither noise nor blur hides the edges.
    grey, usable = F.avg_pool2d(grey, step), -F.max_pool2d(-valid, step)
    usable = -F.max_pool2d(-usable, 3, 1, 1)
    down, across = [(grey.roll(-1, dim) - grey) * usable for dim in (2, 3)]
    down[:, :, -1], across[..., -1] = 0, 0
    products = torch.cat([down * down, across * across, down * across], 1)
    a, b, c = F.avg_pool2d(F.avg_pool2d(products, cell // step), cells, 1)[0]
    return (a + b) / 2 - torch.hypot((a - b) / 2, c)
