"""The decimated wavelet transform."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..inputs.arguments import MOST_LEVELS, choice, integer
from ..ops.filterbank import analyse, synthesise
from ..ops.geometry import FilterBank, Pyramid
from ..ops.guarded import root
from ..ops.statistics import plane_mean
from ..ops.survey import WHOLE, Survey
from .filters import filters_of, noise_gains
from .interface import Level, Rule, Transform

Size = tuple[int, int]


class DWT(Transform):
    """The decimated 2-D transform, with the coefficients that PyWavelets gives.

    `(..., H, W)` becomes `(low, [high, ...])`, finest first, each `high` of shape `(..., 3, h, w)`
    holding LH, HL and HH as in pytorch_wavelets.

    >>> x = torch.rand(1, 1, 45, 32)
    >>> dwt = DWT("db2", levels=2)
    >>> low, highs = dwt(x)
    >>> highs[0].shape
    torch.Size([1, 1, 3, 24, 17])
    >>> torch.allclose(dwt.inverse(low, highs, (45, 32)), x, atol=1e-5)
    True
    """

    bands = 3

    def __init__(self, wavelet: str, levels: int, border: str = "symmetric") -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = integer("levels", levels, most=MOST_LEVELS)
        self.border = choice("border", border, ("symmetric", "reflect", "zero", "periodization"))
        self.filters = filters_of(wavelet)
        self.length = len(self.filters.analysis[0])
        self.gains = noise_gains(self.filters.analysis, self.levels)
        self._sees_offset = border == "zero" or abs(sum(self.filters.analysis[1])) > 1e-9

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """As many of the levels as fit, and at least one."""
        highs = []
        for bank in self.banks((x.shape[-2], x.shape[-1])):
            x, high = analyse(x, bank)
            highs.append(high)
        return x, highs

    def inverse(self, low: Tensor, highs: Sequence[Tensor], size: Size) -> Tensor:
        for bank, high in zip(self.banks(size)[::-1], highs[::-1], strict=True):
            low = synthesise(low, high, self._inverse_bank(bank))
            low = low[..., : bank.size[0], : bank.size[1]]
        return low

    def residual(self, x: Tensor, sigma: Tensor, rule: Rule, survey: Survey = WHOLE) -> Tensor:
        size = x.shape[-2], x.shape[-1]
        if self._sees_offset:
            x = x - survey.statistic(None, 1, plane_mean, x, additive=True)
        low, highs = self.forward(x)
        sigmas = self._band_sigmas(sigma, size)
        banks = self.banks(size)
        removed = []
        for index, (high, bank) in enumerate(zip(highs, banks, strict=True)):
            parents = partial(self._parents, highs, banks, index)
            step, spacing = bank.stride ** (index + 1), 2 * bank.dilation // bank.stride
            level = Level(
                high, sigmas[index], index, step, survey, survey.pixels(x), parents, spacing
            )
            removed.append(rule(level))
        return self.inverse(torch.zeros_like(low), removed, size)

    def reach(self) -> int | None:
        return None if self.border == "periodization" else (self.length - 1) * (2**self.levels - 1)

    def pyramid(self, size: Size) -> Pyramid | None:
        if self._sees_offset or self.border == "periodization":
            return None
        banks = tuple(self.banks(size))
        return Pyramid(banks, tuple(self._inverse_bank(bank) for bank in banks))

    def banks(self, size: Size) -> list[FilterBank]:
        """The filter bank of each level whose filters span at most twice the shorter side."""
        banks = [self._bank(size, 0)]
        for index in range(1, self.levels):
            if self.length * 2**index > min(size):
                break
            banks.append(self._bank(banks[-1].band_size, index))
        return banks

    def _bank(self, size: Size, index: int) -> FilterBank:
        periodic = self.border == "periodization"
        extra = 1 if periodic else self.length - 1
        before = self.length // 2 - 1 if periodic else self.length - 2
        band_size = (size[0] + extra) // 2, (size[1] + extra) // 2
        return FilterBank(self.filters.analysis, size, band_size, before, self.border, stride=2)

    def _inverse_bank(self, bank: FilterBank) -> FilterBank:
        if self.border == "periodization":
            even = 2 * bank.band_size[0], 2 * bank.band_size[1]
            return bank._replace(taps=self.filters.synthesis, size=even)
        return bank._replace(taps=self.filters.synthesis, border="zero")

    def _parents(self, highs: list[Tensor], banks: list[FilterBank], index: int) -> Tensor:
        if index + 1 == len(highs):
            return torch.zeros_like(highs[index])
        own, coarser = banks[index], banks[index + 1]
        centres = self.filters.centres
        gains = self.gains_for(highs[index])

        def aligned(band: Tensor, dim: int, kind: int) -> Tensor:
            # Where the band's coefficients lie among the low band's, and then among the parents.
            shift = (centres[kind] - centres[0]) * own.dilation / own.stride
            shift += coarser.before - centres[kind] * coarser.dilation
            places = torch.arange(own.band_size[dim], device=band.device)
            nearest = (places + math.floor(shift + coarser.stride / 2)) // coarser.stride
            return band.index_select(dim, nearest.clamp(0, band.shape[dim] - 1))

        kinds = zip(highs[index + 1].unbind(-3), (1, 0, 1), (0, 1, 1), strict=True)
        bands = [aligned(aligned(band, -1, across), -2, down) for band, down, across in kinds]
        return torch.stack(bands, -3) * (gains[index] / gains[index + 1])

    def _band_sigmas(self, sigma: Tensor, size: Size) -> Sequence[Tensor]:
        gains = self.gains_for(sigma)
        if sigma.shape[-2:] == (1, 1):
            return (sigma[:, :, None] * gains[:, None, None]).unbind()
        # A noise map: each coefficient averages the variance under its squared filter.
        squares = tuple(
            tuple(tap * tap / sum(t * t for t in taps) for tap in taps)
            for taps in self.filters.analysis
        )
        variance = (sigma * sigma).expand(*sigma.shape[:-2], *size)
        sigmas = []
        for index, bank in enumerate(self.banks(size)):
            border = "symmetric" if bank.border == "zero" else bank.border
            variance, bands = analyse(variance, bank._replace(taps=squares, border=border))
            sigmas.append(root(bands) * gains[index])
        return sigmas
