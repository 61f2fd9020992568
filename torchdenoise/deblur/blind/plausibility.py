"""Judging a deblurred image: the right PSF makes edges sparser, and a wrong one adds ringing."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ...inputs.images import as_float
from ...tiling.slices import middle_slice
from ...tiling.strips import sample_strips

_BLOCK = 64


@torch.no_grad()
def ringing_scores(blurred: Tensor, result: Tensor, masked: Tensor | None = None) -> Tensor:
    """For each block with edges, the factor by which the gradients have become less sparse.

    Sparsity is the ratio of the L1 to the L2 norm (Krishnan, Tay and Fergus 2011).
    """
    norms = []
    for x in (blurred, result):
        x = x if masked is None else as_float(x).masked_fill(masked, torch.nan)
        grey = as_float(sample_strips(middle_slice(x))).mean(1, keepdim=True)
        grey = F.avg_pool2d(grey, 2, 1)  # This keeps noise from counting as detail.
        size = torch.hypot(grey.diff(dim=2)[..., 1:], grey.diff(dim=3)[..., 1:, :])
        size = size.nan_to_num(0, 0, 0)
        block = [min(_BLOCK, side) for side in size.shape[2:]]
        norms.append([F.avg_pool2d(v, block).flatten() for v in (size, size.square())])
    (l1, energy), (new_l1, new_energy) = norms
    has_edges = (energy >= energy.mean() / 2) & (energy > 0)
    return (new_l1 / l1 * (energy / new_energy).sqrt())[has_edges]
