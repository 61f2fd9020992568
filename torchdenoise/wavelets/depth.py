"""How the noise in a volume's bands changes from slice to slice."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..ops.filterbank import analyse
from ..ops.geometry import FilterBank
from ..ops.guarded import safe_sqrt
from .filters import band_filters


def along_depth(bank: FilterBank) -> FilterBank:
    return with_fields(bank, size=bank.size[:1], band_size=bank.band_size[:1])


def mirrored_noise(banks: Sequence[FilterBank], gains: Sequence[float], like: Tensor) -> Tensor:
    """`(7, d, 1, 1)` factors on the noise of the last bank's bands, whose usual `gains` are given.

    A filter that is longer than the stack is deep meets each slice's noise again in the mirror.
    """
    low = torch.eye(banks[0].size[0], dtype=like.dtype, device=like.device)
    for bank in banks:
        low, high = analyse(low, along_depth(bank))
    usual_high = gains[-1] ** (1 / 3)
    usual = (gains[0] / usual_high) ** 0.5, usual_high
    norms = [safe_sqrt(rows.square().sum(0)) for rows in (low, high[:, 0])]
    return torch.stack([norms[k] / usual[k] for k, *_ in band_filters(3)])[..., None, None]


def band_shares(spectrum: Tensor, banks: Sequence[FilterBank]) -> Tensor:
    """From `(N, C, D, scales, 3 or 1)` noise variances, those in the last bank's bands.

    The variances are within slices. The banks average, as their taps are squares.
    """
    last, spectrum = spectrum.shape[3] - 1, spectrum.expand(-1, -1, -1, -1, 3)
    own = spectrum[:, :, :, min(len(banks) - 1, last)].unbind(-1)
    # The first band is low-pass within slices, and so holds the coarser scales.
    coarser = spectrum[:, :, :, min(len(banks), last)].mean(-1)
    shares = torch.stack([coarser, *[own[k // 2] for k in range(6)]], 2)
    for bank in banks if shares.shape[-1] > 1 else []:
        shares = analyse(shares, along_depth(bank))[0]
    return shares[..., None, None]
