"""Missing pixels: finding them, filling them in for the computation, and putting them back."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import checkpointed, on_cpu
from ..inputs.images import mask_union, none_if_empty, nonfinite_mask
from ..ops.blocks import block_mean, upsample_linear
from ..ops.borders import crop_to
from ..ops.guarded import safe_divisor
from ..ops.windows import window_sum
from . import missing_sparse

_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def find_missing(x: Tensor, masked: Tensor | None = None) -> Tensor | None:
    """Where `x` is NaN, infinite or `masked`; None if that is known to be nowhere."""
    missing = mask_union(masked, nonfinite_mask(x))
    return None if missing is None else none_if_empty(missing)


def select(mask: Tensor | None, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` for images of one dtype, which may be a wide unsigned one. None is no mask."""
    if mask is None:
        return other
    return _from_bits(torch.where(mask, _bits(chosen), _bits(other)), other.dtype)


def fill_by_mirroring(x: Tensor, missing: Tensor | None) -> Tensor:
    """Mirror each missing region from its nearest edge, within its plane.

    This is for denoising: the filled pixels have noise like that of their neighbours.
    """
    return x if missing is None else _from_bits(_mirrored(_bits(x), missing), x.dtype)


@on_cpu(missing_sparse.mirrored)
def _mirrored(x: Tensor, missing: Tensor) -> Tensor:
    x, far = x.masked_fill(missing, 0), x.shape[-2] + x.shape[-1]
    for _ in range(2):  # A pixel may have nothing to copy in its own row and column.
        source, nearest = x, torch.full_like(missing, far, dtype=torch.int64)
        for dim, backwards in ((-1, False), (-1, True), (-2, False), (-2, True)):
            pixels, mask = [
                (v.flip(dim) if backwards else v).transpose(dim, -1) for v in (source, missing)
            ]
            found = _mirrored_from_start(pixels, mask, far)
            values, distance = [(v.flip(-1) if backwards else v).transpose(dim, -1) for v in found]
            x, nearest = torch.where(distance < nearest, values, x), nearest.minimum(distance)
        missing = nearest == far
    return x


def _mirrored_from_start(x: Tensor, missing: Tensor, far: int) -> tuple[Tensor, Tensor]:
    """Each pixel's mirror image in the last valid one before it, and the distance to that one."""
    own = torch.arange(x.shape[-1], device=x.device).expand(x.shape)
    rank = (~missing).cumsum(-1)
    valid = F.pad(torch.zeros_like(rank), (0, 1)).scatter(-1, rank * ~missing, own * ~missing)
    edge = valid.gather(-1, rank)
    back = (own - edge - 1) % (2 * edge + 2)  # At the start of the row the image is mirrored again.
    mirror = edge - torch.minimum(back, 2 * edge + 1 - back)
    mirror = torch.where(missing.gather(-1, mirror), edge, mirror)
    return x.gather(-1, mirror), torch.where(rank > 0, own - edge, far)


@checkpointed
def fill_smoothly(x: Tensor, missing: Tensor) -> Tensor:
    """Give each missing pixel the mean of the nearest known ones: a deblurrer's first guess."""
    x = x.masked_fill(missing, 0)
    return torch.where(missing, _local_means(x, (~missing).to(x.dtype)), x)


def _local_means(sums: Tensor, counts: Tensor) -> Tensor:
    if max(sums.shape[2:]) == 1:
        return sums / safe_divisor(counts)
    padding = [side for size in sums.shape[:1:-1] for side in (0, size % 2)]
    block = (2,) * (sums.ndim - 2)
    halved = (block_mean(F.pad(v, padding), block) for v in (sums, counts))
    coarse = crop_to(upsample_linear(_local_means(*halved), block), tuple(sums.shape[2:]))
    # A trace of the coarser mean stands in where nothing is known.
    return window_sum(sums + 1e-3 * coarse, 3) / window_sum(counts + 1e-3, 3)


def _bits(x: Tensor) -> Tensor:
    """PyTorch has few operations for wide unsigned integers, and copying needs only their bits."""
    return x.view(_SIGNED[x.dtype]) if x.dtype in _SIGNED else x


def _from_bits(bits: Tensor, dtype: torch.dtype) -> Tensor:
    return bits.view(dtype) if dtype in _SIGNED else bits
