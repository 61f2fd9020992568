"""How the noise in a volume's bands changes from slice to slice."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..ops.filterbank import analyse
from ..ops.geometry import FilterBank
from ..ops.guarded import safe_sqrt
from .filters import band_filters


def _depth_bank(bank: FilterBank) -> FilterBank:
    return with_fields(bank, size=bank.size[:1], band_size=bank.band_size[:1])


def boundary_noise_factors(
    banks: Sequence[FilterBank], gains: Sequence[float], like: Tensor
) -> Tensor:
    """Return `(7, d, 1, 1)` factors that correct the noise `gains` of the last bank's bands.

    A filter longer than the depth of the stack reads slices twice because of the mirrored border.
    """
    low = torch.eye(banks[0].size[0], dtype=like.dtype, device=like.device)
    for bank in banks:
        low, high = analyse(low, _depth_bank(bank))
    high_gain = gains[-1] ** (1 / 3)
    nominal = (gains[0] / high_gain) ** 0.5, high_gain
    norms = [safe_sqrt(rows.square().sum(0)) for rows in (low, high[:, 0])]
    return torch.stack([norms[k] / nominal[k] for k, *_ in band_filters(3)])[..., None, None]


def volume_band_variances(spectrum: Tensor, banks: Sequence[FilterBank]) -> Tensor:
    """Convert `(N, C, D, scales, 3 or 1)` noise variances to those of the last bank's bands.

    The input variances are per slice. The banks have squared taps, so they compute weighted means.
    """
    last, spectrum = spectrum.shape[3] - 1, spectrum.expand(-1, -1, -1, -1, 3)
    current = spectrum[:, :, :, min(len(banks) - 1, last)].unbind(-1)
    # The first band is low-pass within slices, and so holds the coarser scales.
    coarser = spectrum[:, :, :, min(len(banks), last)].mean(-1)
    variances = torch.stack([coarser, *[current[k // 2] for k in range(6)]], 2)
    for bank in banks if variances.shape[-1] > 1 else []:
        variances = analyse(variances, _depth_bank(bank))[0]
    return variances[..., None, None]
