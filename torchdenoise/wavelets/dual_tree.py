"""The dual-tree complex wavelet transform (Kingsbury 2001), on pytorch_wavelets' filtering.

Its `DTCWTForward` has no second derivative, so the levels are put together here from the row and
column filters beneath it, which autograd can follow.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.tables import constant
from ..core.level import Level
from ..inputs.arguments import MOST_LEVELS, choice, integer
from ..ops.borders import extend, fill_grid
from ..ops.filterbank import analyse, synthesise
from ..ops.geometry import FilterBank
from ..ops.guarded import nonzero, root
from .adapter import pytorch_wavelets
from .interface import Rebuild, Transform

# The first level's filters, and the quarter-shift filters that go with them at the others.
_FILTERS = {
    "near_sym_a": "qshift_a",
    "near_sym_b": "qshift_b",
    "antonini": "qshift_b",
    "legall": "qshift_a",
}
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
        x = fill_grid(x, (2, 2))
        x, bands = analyse(x, self._first_bank("h", x))
        highs = [_to_complex(torch.stack([bands[:, :, k] for k in (0, 2, 1)], 2))]
        for index in range(1, count):
            x = extend(x, tuple([(side % 4 // 2, side % 4 // 2) for side in x.shape[-2:]]))
            low, high = _split(x, self.taps, index, "row")
            (x, lh), (hl, hh) = (_split(part, self.taps, index, "col") for part in (low, high))
            highs.append(_to_complex(torch.stack([lh, hh, hl], 2)))
        return x, highs

    def inverse(self, low: Tensor, highs: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        for index in reversed(range(len(highs))):
            lh, hh, hl = _to_quads(highs[index]).unbind(2)
            rows, columns = ((low.shape[axis] - lh.shape[axis]) // 2 for axis in (-2, -1))
            low = low.narrow(-2, rows, lh.shape[-2]).narrow(-1, columns, lh.shape[-1])
            if index == 0:  # A symmetric filter with mirrored borders is its own adjoint.
                low = synthesise(low, torch.stack([lh, hl, hh], 2), self._first_bank("g", low))
            else:
                left, right = (
                    _merge(*pair, self.taps, index, "col") for pair in ((low, lh), (hl, hh))
                )
                low = _merge(left, right, self.taps, index, "row")
        return low[..., : size[0], : size[1]]

    def _first_bank(self, kind: str, like: Tensor) -> FilterBank:
        """The first level, most of the work, is an undecimated bank that our kernels run."""
        pair, size = (
            (self.taps[f"{kind}0"], self.taps[f"{kind}1"]),
            (like.shape[-2], like.shape[-1]),
        )
        half = max(map(len, pair)) // 2
        zeros = [[0.0] * (half - len(taps) // 2) for taps in pair]
        taps = tuple([(*pad, *taps, *pad) for pad, taps in zip(zeros, pair, strict=True)])
        return FilterBank(taps, size, size, half, "symmetric")

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        low, highs = self.forward(image.values)
        sizes = [root((high[..., 0] ** 2 + high[..., 1] ** 2) / 2) for high in highs]
        gains, sigma, levels = self._gains_for(low), image.sigma, []
        for index, values in enumerate(sizes):
            if sigma.shape[-2:] != (1, 1):
                variance = _averaged(sigma * sigma, -2, values.shape[-2])
                sigma = root(_averaged(variance, -1, values.shape[-1]))
            level = image.changed(values=values, sigma=sigma[:, :, None] * gains[index], parts=2)
            parents = partial(_parents, sizes, gains, index)
            levels.append(level.changed(index=index, step=2 << index, parents=parents))

        def rebuild(removed: list[Tensor]) -> Tensor:
            parts = zip(highs, removed, sizes, strict=True)
            scaled = [high * (part / nonzero(size))[..., None] for high, part, size in parts]
            return self.inverse(torch.zeros_like(low), scaled, image.values.shape[-2:])

        return levels, rebuild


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


def _filter(x: Tensor, taps: dict[str, list[float]], name: str, index: int, axis: str) -> Tensor:
    """Apply the analysis (h) or synthesis (g), low (0) or high (1) filter of a level."""
    lowlevel = pytorch_wavelets().dtcwt.lowlevel

    def tensor(tree: str) -> Tensor:
        return constant(tuple(taps[name + tree]), x).view(1, 1, -1, 1)

    if index == 0:
        return getattr(lowlevel, f"{axis}filter")(x, tensor(""))
    function = getattr(lowlevel, axis + ("dfilt" if name[0] == "h" else "ifilt"))
    return function(x, tensor("b"), tensor("a"), name[1] == "1")


def _split(x: Tensor, taps: dict[str, list[float]], index: int, axis: str) -> tuple[Tensor, Tensor]:
    return _filter(x, taps, "h0", index, axis), _filter(x, taps, "h1", index, axis)


def _merge(
    low: Tensor, high: Tensor, taps: dict[str, list[float]], index: int, axis: str
) -> Tensor:
    return _filter(low, taps, "g0", index, axis) + _filter(high, taps, "g1", index, axis)


def _to_complex(quads: Tensor) -> Tensor:
    """Three real bands, whose 2×2 blocks hold the four trees, as six complex ones."""
    a, b, c, d = (quads[..., i::2, j::2] for i in (0, 1) for j in (0, 1))
    rising, falling = torch.stack([a - d, b + c], -1), torch.stack([a + d, b - c], -1)
    return torch.cat([rising, falling.flip(-4)], -4) / math.sqrt(2)


def _to_quads(bands: Tensor) -> Tensor:
    rising, falling = bands[..., :3, :, :, :], bands[..., 3:, :, :, :].flip(-4)
    top, bottom = rising + falling, (rising - falling).flip(-1)
    bottom = torch.stack([bottom[..., 0], -bottom[..., 1]], -1)
    return torch.stack([top, bottom], -3).flatten(-2).flatten(-3, -2) / math.sqrt(2)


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
    low = torch.eye(2**index * (4 * (window // 2) + 44), dtype=torch.float64)[None, None]
    for level in range(index + 1):
        low, high = _split(low, _taps(wavelet), level, "col")
    low, high = (band[0, 0, 20 : 20 + side] for band in (low, high))
    low, high = low @ low.T, high @ high.T
    samples = torch.eye(side**2, dtype=torch.float64).reshape(-1, 1, side, side)
    mixing = _to_complex(samples.expand(-1, 3, -1, -1)).flatten(2).unbind(1)
    quads = [torch.kron(high, low), torch.kron(high, high), torch.kron(low, high)]
    return [m.T @ quad @ m for m, quad in zip(mixing, quads + quads[::-1], strict=True)]
