"""The decimated wavelet transform."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..backend.sizes import example_size
from ..backend.tables import index_table
from ..core.level import Level
from ..inputs.arguments import MAX_LEVELS, choice, integer, short_repr
from ..inputs.images import as_float
from ..ops.borders import crop_to
from ..ops.convolution import without_offset
from ..ops.filterbank import analyse, synthesise
from ..ops.geometry import FilterBank, Pyramid, Size
from ..ops.guarded import scaled_sqrt, square
from .depth import boundary_noise_factors, volume_band_variances
from .filters import band_filters, filters_of, noise_gains
from .interface import Rebuild, Transform


class DWT(Transform):
    """The decimated wavelet transform, with the coefficients that PyWavelets gives.

    `(..., H, W)` becomes `(low, [high, ...])`, finest first, each `high` of shape `(..., 3, h, w)`
    holding LH, HL and HH as in pytorch_wavelets.

    Args:
        wavelet: Any discrete wavelet of PyWavelets, or `"qmf9"`.
        levels: The maximum number of levels. A level is omitted if its filters span more than twice
            the shorter side.
        border: `"symmetric"`, `"reflect"`, `"zero"` or `"periodization"`.
        spatial_dims: How many of the last axes to transform. For d axes there are 2ᵈ − 1 detail
            bands. Band b, counted from 1, is high-pass along axis k if bit k of b is set.

    See Also:
        - `SWT`: The shift-invariant form, which is slower and needs more memory.
        - `WaveletDenoiser`: Applies a shrinkage rule in this transform.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> dwt = td.DWT("db2", levels=2)
        >>> low, highs = dwt(torch.tensor(pywt.data.camera()[:45, :32]))
        >>> [tuple(high.shape) for high in highs]
        [(3, 24, 17), (3, 13, 10)]
        >>> image = dwt.inverse(low, highs, (45, 32))
    """

    def __init__(
        self, wavelet: str, levels: int, border: str = "symmetric", *, spatial_dims: int = 2
    ) -> None:
        super().__init__()
        self.wavelet = wavelet
        self.levels = integer("levels", levels, maximum=MAX_LEVELS)
        self.border = choice("border", border, ("symmetric", "reflect", "zero", "periodization"))
        self.spatial_dims = integer("spatial_dims", spatial_dims, maximum=3)
        self.filters = filters_of(wavelet)
        self.length = len(self.filters.analysis[0])
        self.gains = noise_gains(self.filters.analysis, self.levels, self.spatial_dims)
        self._sees_offset = border == "zero" or abs(sum(self.filters.analysis[1])) > 1e-9

    @property
    def bands(self) -> int:  # type: ignore[override]
        return 2**self.spatial_dims - 1

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Transform `x` in float32 or float64, with as many levels as fit and at least one.

        Returns:
            The low-pass band, and a list of each level's detail bands, finest first.
        """
        if not isinstance(x, Tensor) or x.ndim < self.spatial_dims or x.is_complex():
            raise TypeError(
                f"x must be a real tensor of {self.spatial_dims} or more axes; got {short_repr(x)}"
            )
        return _analyse_levels(as_float(x), self._banks(tuple(x.shape[-self.spatial_dims :])))

    def inverse(self, low: Tensor, highs: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        """Reconstruct the image of the given `size` from its coefficients.

        Returns:
            A tensor of shape `(..., *size)`.
        """
        banks, dims = self._banks(tuple(size)), self.spatial_dims
        expected = [(*low.shape[:-dims], self.bands, *bank.band_size) for bank in banks]
        found = [tuple(high.shape) for high in highs]
        if found != expected or tuple(low.shape[-dims:]) != banks[-1].band_size:
            raise ValueError(
                f"an image of size {tuple(size)} has details of shapes {expected}, and a low band "
                f"of the coarsest size; got {found} and {tuple(low.shape)}"
            )
        return self._synthesised(low, highs, banks)

    def _synthesised(self, low: Tensor, highs: Sequence[Tensor], banks: list[FilterBank]) -> Tensor:
        for bank, high in zip(banks[::-1], highs[::-1], strict=True):
            low = crop_to(synthesise(low, high, self._inverse_bank(bank)), bank.size)
        return low

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        x, size = image.values, tuple(image.values.shape[2:])
        banks = self._banks(size, in_plane=True)
        low, highs = _analyse_levels(
            x if self._sees_offset else without_offset(x, image.dims), banks
        )
        sigmas = list(self._band_sigmas(image.sigma, banks))
        for index in range(len(banks) if image.dims == 3 else 0):
            if not self._fits(index, size[0]):
                factors = boundary_noise_factors(banks[: index + 1], self.gains[index], x)
                sigmas[index] = sigmas[index] * factors
        levels = [
            image.changed(
                values=highs[index],
                sigma=sigmas[index],
                index=index,
                step=bank.stride ** (index + 1),
                spacing=2 * bank.dilation // bank.stride,
                parents=partial(self._parents, highs, banks, index),
            )
            for index, bank in enumerate(banks)
        ]
        return levels, lambda removed: self._synthesised(torch.zeros_like(low), removed, banks)

    def _halo(self) -> int | None:
        return None if self.border == "periodization" else (self.length - 1) * (2**self.levels - 1)

    def _pyramid(self, size: Size) -> Pyramid | None:
        if self._sees_offset or self.border == "periodization" or len(size) != 2:
            return None
        banks = tuple(self._banks(size))
        return Pyramid(banks, tuple([self._inverse_bank(bank) for bank in banks]))

    def _banks(self, size: Size, in_plane: bool = False) -> list[FilterBank]:
        """Return a bank per level that fits the shortest side, ignoring depth if `in_plane`."""
        banks = [self._bank(size, 0)]
        sides = [example_size(side) for side in (size[-2:] if in_plane else size)]
        for index in range(1, self.levels):
            if not self._fits(index, min(sides)):
                break
            banks.append(self._bank(banks[-1].band_size, index))
        return banks

    def _fits(self, index: int, side: int) -> bool:
        """Return whether a level's filters span at most twice the side."""
        return self.length * 2**index <= side

    def _bank(self, size: Size, index: int) -> FilterBank:
        periodic = self.border == "periodization"
        extra = 1 if periodic else self.length - 1
        before = self.length // 2 - 1 if periodic else self.length - 2
        band_size = tuple([(side + extra) // 2 for side in size])
        return FilterBank(self.filters.analysis, size, band_size, before, self.border, stride=2)

    def _inverse_bank(self, bank: FilterBank) -> FilterBank:
        if self.border == "periodization":
            even = tuple([2 * side for side in bank.band_size])
            return with_fields(bank, taps=self.filters.synthesis, size=even)
        return with_fields(bank, taps=self.filters.synthesis, border="zero")

    def _parents(self, highs: list[Tensor], banks: list[FilterBank], index: int) -> Tensor:
        if index + 1 == len(highs):
            return torch.zeros_like(highs[index])
        bank, coarser, dims = banks[index], banks[index + 1], self.spatial_dims
        centres, gains = self.filters.centres(), self._gains_for(highs[index])
        bands = []
        for band, kinds in zip(highs[index + 1].unbind(-1 - dims), band_filters(dims), strict=True):
            for dim in range(-1, -1 - dims, -1):
                # Find the band's offset relative to the low band, then relative to its parents.
                shift = (centres[kinds[dim]] - centres[0]) * bank.dilation / bank.stride
                shift += coarser.before - centres[kinds[dim]] * coarser.dilation
                first = math.floor(shift + coarser.stride / 2)
                span = first, bank.band_size[dim], coarser.stride, band.shape[dim]
                band = band.index_select(dim, index_table(band, _parent_of, *span))
            bands.append(band)
        return torch.stack(bands, -1 - dims) * (gains[index] / gains[index + 1])

    def _band_sigmas(self, sigma: Tensor, banks: list[FilterBank]) -> Sequence[Tensor]:
        gains = self._gains_for(sigma)
        if math.prod(sigma.shape[2:]) == 1:
            by_level = sigma[:, :, None] * gains[:, None, None]
            return [by_level[index] for index in range(len(banks))]
        variance, sigmas = square(sigma).expand(*sigma.shape[:2], *banks[0].size), []
        for index, bank in enumerate(banks):
            variance, bands = analyse(variance, _variance_bank(bank))
            sigmas.append(scaled_sqrt(bands, gains[index]))
        return sigmas

    def _band_variances(self, spectrum: Tensor, index: int, size: Size) -> Tensor:
        if len(size) == 2:
            return super()._band_variances(spectrum, index, size)
        banks = self._banks(size, in_plane=True)[: index + 1]
        return volume_band_variances(spectrum, [_variance_bank(bank) for bank in banks])


def _analyse_levels(x: Tensor, banks: list[FilterBank]) -> tuple[Tensor, list[Tensor]]:
    highs = []
    for bank in banks:
        x, high = analyse(x, bank)
        highs.append(high)
    return x, highs


def _variance_bank(bank: FilterBank) -> FilterBank:
    """Return the bank of normalised squared filters, which maps pixel variances to the bands."""
    squares = [
        tuple([tap * tap / sum([t * t for t in taps]) for tap in taps]) for taps in bank.taps
    ]
    border = "symmetric" if bank.border == "zero" else bank.border
    return with_fields(bank, taps=tuple(squares), border=border)


def _parent_of(position: Any, stride: int, size: int) -> Any:
    return (position // stride).clip(0, size - 1)
