"""The sample of a large image on which its noise is measured."""

import torch
from torch import Tensor

from ..inputs.images import as_float
from ..ops.guarded import safe_divisor

_COUNT, _WIDTH, _SLICES = 12, 96, 16
_GRID = 16  # Strips start on whole blocks of the noise estimator, and on whole Bayer cells.


def strips(side: int) -> list[slice]:
    """What is measured along an axis: all of it, or evenly spaced strips of a long one."""
    if side <= _WIDTH * _COUNT:
        return [slice(side)]
    centres = [side * (2 * k + 1) // (2 * _COUNT) for k in range(_COUNT)]
    starts = [(centre - _WIDTH // 2) // _GRID * _GRID for centre in centres]
    return [slice(start, start + _WIDTH) for start in starts]


def sample_strips(x: Tensor) -> Tensor:
    """The `strips` of each plane, joined."""
    for dim in (-2, -1):
        if len(parts := strips(x.shape[dim])) > 1:
            x = torch.cat([x.narrow(dim, part.start, _WIDTH) for part in parts], dim)
    return x


def slice_step(depth: int) -> int:
    """The distance between the slices that stand for a volume."""
    return -(-depth // _SLICES)


def sample_slices(x: Tensor) -> Tensor:
    return x if x.ndim == 4 else x[:, :, :: slice_step(x.shape[2])]


def normalised_strips(x: Tensor) -> Tensor:
    """The strips of `(N, C, H, W)` images as floats within ±1, with each first pixel at 0."""
    x = as_float(sample_strips(x.detach()))
    x = x - x[..., :1, :1]
    return x / safe_divisor(x.abs().amax((1, 2, 3), keepdim=True))
