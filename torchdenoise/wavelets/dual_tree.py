"""The dual-tree complex wavelet transform (Kingsbury 2001), with pytorch_wavelets' filter tables.

Past the first level, the two trees are a signal's even and odd samples, and have each other's
filters reversed. With mirrored borders, one tree followed by the other backwards is periodic. So a
level is an ordinary periodic filter bank on that sequence.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..core.level import Level
from ..inputs.arguments import MOST_LEVELS, choice, integer
from ..ops.borders import extend, pad_to_multiple
from ..ops.filterbank import analyse, synthesise
from ..ops.geometry import FilterBank, Size
from ..ops.guarded import safe_divisor, safe_sqrt
from .adapter import pytorch_wavelets
from .interface import Rebuild, Transform

# The first level's filters, and the quarter-shift filters that go with them at the others.
_FILTERS = {
    "near_sym_a": "qshift_a",
    "near_sym_b": "qshift_b",
    "antonini": "qshift_b",
    "legall": "qshift_a",
}
# Down and across: whether a band's trees have changed places, as high-pass filters make them.
_LOW, _HIGH = (False, False), ((True, False), (False, True), (True, True))
_WIDEST_TEST = 25  # A window's covariance takes time as the sixth power of its side.
_SETTLED_LEVEL = 3  # From here on, noise has the same statistics at every level.


class DTCWT(Transform):
    """Six oriented complex bands a level, at about 15°, 45°, 75°, 105°, 135° and 165°.

    `(N, C, H, W)` becomes `(low, [high, ...])`, each `high` of shape `(N, C, 6, h, w, 2)`.
    """

    bands = 6
    _orientations = 0, 2, 1, 1, 2, 0

    def __init__(self, wavelet: str, levels: int, border: str = "symmetric") -> None:
        super().__init__()
        self.wavelet = choice("wavelet (with transform='dtcwt')", wavelet, _FILTERS)
        self.levels = integer("levels", levels, most=MOST_LEVELS)
        self.border = choice("border (with transform='dtcwt')", border, ("symmetric",))
        self.spatial_dims, self.taps = 2, _taps(wavelet)
        covariances = [_noise_covariances(wavelet, index, 1) for index in range(self.levels)]
        self.gains = tuple(tuple(math.sqrt(c.trace() / 2) for c in level) for level in covariances)

    def _freedom(self, index: int, window: Any) -> list[float]:
        """Satterthwaite's: those of the χ² law with the energy's mean and variance."""
        integer("window (with transform='dtcwt')", window, most=_WIDEST_TEST)
        covariances = _noise_covariances(self.wavelet, index, window)
        return [float(c.trace() ** 2 / c.square().sum()) for c in covariances]

    def _halo(self) -> int:
        return max(map(len, self.taps.values())) * 2**self.levels

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        count = max(1, min(self.levels, min(x.shape[-2:]).bit_length() - 3))
        x = pad_to_multiple(x, (2, 2))
        x, bands = analyse(x, _first_bank(self.taps, "h", tuple(x.shape[-2:])))
        lh, hl, hh = bands.unbind(2)
        highs = [_to_complex(lh, hh, hl)]
        for _ in range(1, count):
            x = extend(x, tuple([(side % 4 // 2, side % 4 // 2) for side in x.shape[-2:]]))
            x, bands = analyse(_chained(x, _LOW), _later_bank(self.taps, tuple(x.shape[-2:])))
            lh, hl, hh = map(_interleaved, bands.unbind(2), _HIGH)
            x, highs = _interleaved(x, _LOW), [*highs, _to_complex(lh, hh, hl)]
        return x, highs

    def inverse(self, low: Tensor, highs: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        for index in reversed(range(len(highs))):
            lh, hh, hl = _to_quads(highs[index])
            height, width = lh.shape[-2:]
            rows, columns = (low.shape[-2] - height) // 2, (low.shape[-1] - width) // 2
            low = low.narrow(-2, rows, height).narrow(-1, columns, width)
            if index == 0:  # A symmetric filter with mirrored borders is its own adjoint.
                bank = _first_bank(self.taps, "g", (height, width))
                low = synthesise(low, torch.stack([lh, hl, hh], 2), bank)
            else:
                bands = torch.stack(list(map(_chained, (lh, hl, hh), _HIGH)), 2)
                bank = _later_bank(self.taps, (2 * height, 2 * width))
                low = _interleaved(synthesise(_chained(low, _LOW), bands, bank), _LOW)
        return low[..., : size[0], : size[1]]

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        low, highs = self.forward(image.values)
        sizes = [_size(*high.unbind(-1)) for high in highs]
        gains, sigma, levels = self._gains_for(low), image.sigma, []
        for index, values in enumerate(sizes):
            if sigma.shape[-2:] != (1, 1):
                variance = _averaged(sigma * sigma, -2, values.shape[-2])
                sigma = safe_sqrt(_averaged(variance, -1, values.shape[-1]))
            level = image.changed(values=values, sigma=sigma[:, :, None] * gains[index], parts=2)
            parents = partial(_parents, sizes, gains, index)
            levels.append(level.changed(index=index, step=2 << index, parents=parents))

        def rebuild(removed: list[Tensor]) -> Tensor:
            parts = zip(highs, removed, sizes, strict=True)
            scaled = [
                _scaled(high.movedim(-1, 0), part, size).movedim(0, -1)
                for high, part, size in parts
            ]
            return self.inverse(torch.zeros_like(low), scaled, image.values.shape[-2:])

        return levels, rebuild


@pointwise
def _size(real: Tensor, imaginary: Tensor) -> Tensor:
    return safe_sqrt((real.square() + imaginary.square()) / 2)


@pointwise
def _scaled(value: Tensor, part: Tensor, size: Tensor) -> Tensor:
    return value * (part / safe_divisor(size))


def _averaged(x: Tensor, dim: int, count: int) -> Tensor:
    """Adaptive average pooling along an axis. PyTorch's own needs sizes that divide on MPS."""
    size = x.shape[dim]
    edges = torch.arange(count + 1, device=x.device) * size
    first, stop = edges[:-1] // count, (edges[1:] + count - 1) // count
    places = first[:, None] + torch.arange(size // count + 2, device=x.device)
    weights = (places < stop[:, None]).to(x.dtype) / (stop - first)[:, None]
    taken = x.movedim(dim, -1).index_select(-1, places.clamp(max=size - 1).flatten())
    return (taken.unflatten(-1, places.shape) * weights).sum(-1).movedim(-1, dim)


def _parents(sizes: list[Tensor], gains: Tensor, index: int) -> Tensor:
    if index + 1 == len(sizes):
        return torch.zeros_like(sizes[index])
    coarser = sizes[index + 1] * (gains[index] / gains[index + 1])
    doubled = coarser.repeat_interleave(2, -2).repeat_interleave(2, -1)
    return doubled[..., : sizes[index].shape[-2], : sizes[index].shape[-1]]


@cache
def _taps(wavelet: str) -> dict[str, list[float]]:
    tables = pytorch_wavelets().dtcwt.coeffs
    names = ["h0", "g0", "h1", "g1", "h0a", "h0b", "g0a", "g0b", "h1a", "h1b", "g1a", "g1b"]
    filters = *tables.biort(wavelet), *tables.qshift(_FILTERS[wavelet])
    return {name: np.ravel(taps)[::-1].tolist() for name, taps in zip(names, filters, strict=True)}


def _first_bank(taps: dict[str, list[float]], kind: str, size: Size) -> FilterBank:
    """The analysis (h) or synthesis (g) filters of the first level, which is undecimated."""
    pair = taps[f"{kind}0"], taps[f"{kind}1"]
    half = max(map(len, pair)) // 2
    zeros = [[0.0] * (half - len(own) // 2) for own in pair]
    filled = tuple([(*pad, *own, *pad) for pad, own in zip(zeros, pair, strict=True)])
    return FilterBank(filled, size, size, half, "symmetric")


def _later_bank(taps: dict[str, list[float]], size: Size) -> FilterBank:
    """For `_chained` trees. It is orthonormal, so its adjoint inverts it."""
    pair, halved = (tuple(taps["h0b"]), tuple(taps["h1b"])), tuple([side // 2 for side in size])
    return FilterBank(pair, size, halved, len(pair[0]) // 2 - 1, "periodic", 2)


def _chained(x: Tensor, swapped: Sequence[bool]) -> Tensor:
    """Along each axis, the even samples and then the odd ones backwards; or the other way round."""
    for dim, swap in enumerate(swapped, -len(swapped)):
        trees = x.unflatten(dim, (-1, 2)).unbind(dim)
        x = torch.cat([trees[swap], trees[1 - swap].flip(dim)], dim)
    return x


def _interleaved(x: Tensor, swapped: Sequence[bool]) -> Tensor:
    """The inverse of `_chained`."""
    for dim, swap in list(enumerate(swapped, -len(swapped)))[::-1]:
        first, second = x.chunk(2, dim)
        trees = [first, second.flip(dim)]
        x = torch.stack(trees[::-1] if swap else trees, dim).flatten(dim - 1, dim)
    return x


def _to_complex(*bands: Tensor) -> Tensor:
    """Three real bands, whose 2×2 blocks hold the four trees, as six complex ones.

    The real and imaginary parts are the last axis, though each lies in a plane of its own.
    """
    trees = [[band[..., i::2, j::2] for i in (0, 1) for j in (0, 1)] for band in bands]
    parts = [_butterflies(*own) for own in trees]
    rising, falling = [own[:2] for own in parts], [own[2:] for own in parts[::-1]]
    planes = torch.stack([plane for pair in rising + falling for plane in pair], -3)
    return planes.unflatten(-3, (6, 2)).movedim(-3, -1)


def _to_quads(bands: Tensor) -> list[Tensor]:
    """The inverse of `_to_complex`."""
    pairs, quads = [band.unbind(-1) for band in bands.unbind(-4)], []
    for (real, imaginary), (other_real, other_imaginary) in zip(
        pairs[:3], pairs[:2:-1], strict=True
    ):
        d, b, a, c = _butterflies(other_real, imaginary, other_imaginary, real)
        rows = [torch.stack(pair, -1).flatten(-2) for pair in ((a, b), (c, d))]
        quads.append(torch.stack(rows, -2).flatten(-3, -2))
    return quads


@pointwise
def _butterflies(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, ...]:
    return tuple([value * math.sqrt(0.5) for value in (a - d, b + c, a + d, b - c)])


@cache
def _noise_covariances(wavelet: str, index: int, window: int) -> list[Tensor]:
    """Per band, the covariance that unit white noise gives the real numbers in a window."""
    if index > _SETTLED_LEVEL:
        return _noise_covariances(wavelet, _SETTLED_LEVEL, window)
    with torch.device("cpu"):
        return _covariances(wavelet, index, window)


def _covariances(wavelet: str, index: int, window: int) -> list[Tensor]:
    side = 2 * window
    # Along one axis: the response to each of enough samples to keep clear of the borders.
    low, taps = torch.eye(2**index * (4 * (window // 2) + 44), dtype=torch.float64), _taps(wavelet)
    low, high = analyse(low, _first_bank(taps, "h", (len(low),)))
    for _ in range(index):
        low, high = analyse(_chained(low, [False]), _later_bank(taps, (low.shape[1],)))
        low, high = _interleaved(low, [False]), _interleaved(high, [True])
    low, high = (band[:, 20 : 20 + side] for band in (low, high[:, 0]))
    low, high = low.T @ low, high.T @ high
    samples = torch.eye(side**2, dtype=torch.float64).reshape(-1, side, side)
    mixing = _to_complex(samples, samples, samples).flatten(2).unbind(1)
    quads = [torch.kron(high, low), torch.kron(high, high), torch.kron(low, high)]
    return [m.T @ quad @ m for m, quad in zip(mixing, quads + quads[::-1], strict=True)]
