"""Cycle spinning (Coifman and Donoho 1995)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.dispatch import is_eager
from ..backend.records import with_fields
from ..inputs.arguments import integer
from ..inputs.images import as_float
from ..noise.profile import NoiseProfile, pixel_sigma
from ..ops.borders import pad_around, region
from ..tiling.slices import map_tensors
from .parts import Wrapper, call

# By the number of spatial axes. The padding of each copy also grows with the number of shifts.
_MAX_SHIFTS = {2: 1024, 3: 256}
_BATCH = 2**26  # The number of values per batch of shifted copies.


def spread_shifts(count: int, dims: int = 2) -> list[tuple[int, ...]]:
    """Return shifts that cover the lowest bits first: the Sobol sequence with its bits reversed."""
    shifts, second, third = [(0, 0, 0)], 1, (1, 3)
    while len(shifts) < count:
        shifts += [(a ^ len(shifts), b ^ second, c ^ third[0]) for a, b, c in shifts]
        second, third = second ^ second << 1, (third[1], third[1] ^ third[0] ^ third[0] << 2)
    return [shift[:dims] for shift in shifts[:count]]


class CycleSpin(Wrapper):
    """Averages `module` over `shifts` shifted copies of the image, run in batches.

    This reduces the blocking and ringing artefacts of a decimated transform. The image is padded by
    mirroring, so the shifts are not circular.

    Args:
        module: Any `nn.Module` that keeps the shape of its input.
        shifts: The number of copies: at most 1,024, or 256 for volumes. The run time grows with it.
        spatial_dims: By default that of `module`. Pass 3 for a 3-D module from another library.

    Notes:
        The run time is at least `shifts` times that of `module`. Start with 4 or 8 shifts. A
        wavelet denoiser of this library is also made shift-invariant by `transform="swt"`.

    See Also:
        - `SWT`: The transform that covers all shifts at once.
        - `WaveletThreshold`: A decimated method that gains from cycle spinning.

    References:
        - R. R. Coifman and D. L. Donoho, "Translation-Invariant De-Noising". Wavelets and
          Statistics, Lecture Notes in Statistics, 103, 125–150, 1995.
          doi:10.1007/978-1-4612-2544-7_9.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.CycleSpin(td.WaveletThreshold(), shifts=4)(noisy)
    """

    _takes_complex = True  # `module` decides for itself.

    def __init__(
        self, module: nn.Module, shifts: int = 8, *, spatial_dims: int | None = None
    ) -> None:
        super().__init__(module, spatial_dims)
        self.shifts = shifts

    def _checked(self, name: str, value: Any) -> Any:
        if name == "shifts":
            return integer(name, value, maximum=_MAX_SHIFTS[self._spatial_ndim])
        return super()._checked(name, value)

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        x, offsets = as_float(x), spread_shifts(self.shifts, x.ndim - 2)
        pad = max([max(offset) for offset in offsets])
        step = len(offsets)
        if is_eager(x):
            step = max(1, _BATCH // math.prod([*x.shape[:2], *[n + pad for n in x.shape[2:]]]))
        batches = [offsets[start : start + step] for start in range(0, len(offsets), step)]
        # Averaging the residuals, not the outputs, keeps an unchanged image exact.
        total = self._residual_sum(x, sigma, batches[0], pad)
        for batch in batches[1:]:
            total = total + self._residual_sum(x, sigma, batch, pad)
        return x - total / len(offsets)

    def _residual_sum(
        self, x: Tensor, sigma: Any, offsets: list[tuple[int, ...]], pad: int
    ) -> Tensor:
        size = x.shape[2:]

        def shifted(image: Tensor) -> Tensor:
            padded, larger = pad_around(image, pad, len(size)), [side + pad for side in size]
            return torch.cat(
                [region(padded, [pad - k for k in shift], larger) for shift in offsets]
            )

        def repeated(values: Tensor) -> Tensor:
            return values if values.shape[0] == 1 else torch.cat([values] * len(offsets))

        if isinstance(sigma, NoiseProfile) and len(size) == 2:
            place = sigma._place_at(size)
            place = None if place is None else shifted(place.expand(x.shape[0], -1, -1, -1))
            sigma = with_fields(map_tensors(repeated, sigma), place=place)
        elif (sigma := pixel_sigma(sigma, x)) is not None:
            is_map = max(sigma.shape[2:]) > 1
            sigma = shifted(sigma.expand(x.shape[0], -1, *size)) if is_map else repeated(sigma)
        copies = shifted(x)
        residuals = (copies - call(self.module, copies, sigma)).unflatten(0, (len(offsets), -1))
        pairs = zip(residuals.unbind(), offsets, strict=True)
        return torch.stack([region(part, shift, size) for part, shift in pairs]).sum(0)
