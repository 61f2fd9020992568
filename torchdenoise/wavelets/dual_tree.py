"""The dual-tree complex wavelet transform (Kingsbury 2001), with pytorch_wavelets' filter tables.

After the first level, the two trees are a signal's even and odd samples, and their filters are time
reverses of each other. With symmetric borders, one tree followed by the other in reverse is
periodic, so each level is an ordinary periodic filter bank on that sequence.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import is_exporting, on_export, pointwise
from ..backend.sizes import example_size
from ..core.level import Level
from ..inputs.arguments import MAX_LEVELS, choice, integer
from ..ops.blocks import upsample_nearest
from ..ops.borders import crop_to, extend, pad_to_multiple, region
from ..ops.complex_parts import pair_rms, with_magnitude
from ..ops.filterbank import analyse, synthesise
from ..ops.geometry import FilterBank, Size
from ..ops.guarded import safe_sqrt
from .adapter import pytorch_wavelets
from .interface import Rebuild, Transform

# The first level's filters, and the matching quarter-shift filters for the other levels.
_FILTERS = {
    "near_sym_a": "qshift_a",
    "near_sym_b": "qshift_b",
    "antonini": "qshift_b",
    "legall": "qshift_a",
}
# Whether a band's trees are swapped (vertically, horizontally). High-pass filters swap them.
_LOW, _HIGH = (False, False), ((True, False), (False, True), (True, True))
_MAX_WINDOW = 25  # The covariance of a window costs O(side⁶) time.
_CONVERGED_LEVEL = 3  # From this level on, the noise statistics no longer change.


class DTCWT(Transform):
    """A transform with six complex bands per level, at about 15°, 45°, 75°, 105°, 135° and 165°.

    `(N, C, H, W)` becomes `(low, [high, ...])`, each `high` of shape `(N, C, 6, h, w, 2)`.
    """

    bands = 6
    _orientations = 0, 2, 1, 1, 2, 0

    def __init__(self, wavelet: str, levels: int, border: str = "symmetric") -> None:
        super().__init__()
        self.wavelet = choice("wavelet (with transform='dtcwt')", wavelet, _FILTERS)
        self.levels = integer("levels", levels, maximum=MAX_LEVELS)
        self.border = choice("border (with transform='dtcwt')", border, ("symmetric",))
        self.spatial_dims, self.taps = 2, _taps(wavelet)
        covariances = [_noise_covariances(wavelet, index, 1) for index in range(self.levels)]
        self.gains = tuple(tuple(math.sqrt(c.trace() / 2) for c in level) for level in covariances)

    def _degrees_of_freedom(self, index: int, window: Any) -> list[float]:
        """Return the χ² degrees of freedom that match the energy's moments (Satterthwaite)."""
        integer("window (with transform='dtcwt')", window, maximum=_MAX_WINDOW)
        covariances = _noise_covariances(self.wavelet, index, window)
        return [float(c.trace() ** 2 / c.square().sum()) for c in covariances]

    def _halo(self) -> int:
        return max(map(len, self.taps.values())) * 2**self.levels

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        shortest = min([int(example_size(side)) for side in x.shape[-2:]])
        count = max(1, min(self.levels, shortest.bit_length() - 3))
        x = pad_to_multiple(x, (2, 2))
        x, bands = analyse(x, _first_bank(self.taps, "h", tuple(x.shape[-2:])))
        lh, hl, hh = bands.unbind(2)
        highs = [_to_complex(lh, hh, hl)]
        for _ in range(1, count):
            # Export can tell from this form that the sides become multiples of 4.
            margins = [2 * ((side // 2 + 1) // 2) - side // 2 for side in x.shape[-2:]]
            x = extend(x, tuple([(margin, margin) for margin in margins]))
            x, bands = analyse(_join_trees(x, _LOW), _later_bank(self.taps, tuple(x.shape[-2:])))
            lh, hl, hh = map(_interleave, bands.unbind(2), _HIGH)
            x, highs = _interleave(x, _LOW), [*highs, _to_complex(lh, hh, hl)]
        return x, highs

    def inverse(self, low: Tensor, highs: Sequence[Tensor], size: Sequence[int]) -> Tensor:
        for index in reversed(range(len(highs))):
            lh, hh, hl = _to_quads(highs[index])
            height, width = lh.shape[-2:]
            rows, columns = (low.shape[-2] - height) // 2, (low.shape[-1] - width) // 2
            low = region(low, (rows, columns), (height, width))
            if index == 0:  # A symmetric filter with mirrored borders is its own adjoint.
                bank = _first_bank(self.taps, "g", (height, width))
                low = synthesise(low, torch.stack([lh, hl, hh], 2), bank)
            else:
                bands = torch.stack(list(map(_join_trees, (lh, hl, hh), _HIGH)), 2)
                bank = _later_bank(self.taps, (2 * height, 2 * width))
                low = _interleave(synthesise(_join_trees(low, _LOW), bands, bank), _LOW)
        return crop_to(low, tuple(size))

    def _decompose(self, image: Level) -> tuple[list[Level], Rebuild]:
        low, highs = self.forward(image.values)
        magnitudes = [pair_rms(*high.unbind(-1)) for high in highs]
        gains, sigma, levels = self._gains_for(low), image.sigma, []
        for index, values in enumerate(magnitudes):
            if sigma.shape[-2:] != (1, 1):
                variance = _adaptive_pool(sigma * sigma, -2, values.shape[-2])
                sigma = safe_sqrt(_adaptive_pool(variance, -1, values.shape[-1]))
            level = image.changed(values=values, sigma=sigma[:, :, None] * gains[index], parts=2)
            parents = partial(_parents, magnitudes, gains, index)
            levels.append(level.changed(index=index, step=2 << index, parents=parents))

        def rebuild(removed: "list[Tensor]") -> Tensor:  # Torch 2.5 cannot evaluate this type.
            parts = zip(highs, removed, magnitudes, strict=True)
            scaled = [_with_magnitude(z, new, old) for z, new, old in parts]
            return self.inverse(torch.zeros_like(low), scaled, image.values.shape[-2:])

        return levels, rebuild


def _with_magnitude(z: Tensor, new: Tensor, old: Tensor) -> Tensor:
    if is_exporting():  # It cannot order the dynamic strides of the moved axis.
        return torch.stack([with_magnitude(part, new, old) for part in z.unbind(-1)], -1)
    return with_magnitude(z.movedim(-1, 0), new, old).movedim(0, -1)


def _adaptive_pool(x: Tensor, dim: int, count: int) -> Tensor:
    """Apply adaptive average pooling along an axis. On MPS, PyTorch's own needs divisible sizes."""
    size = x.shape[dim]
    edges = torch.arange(count + 1, device=x.device) * size
    first, stop = edges[:-1] // count, (edges[1:] + count - 1) // count
    indices = first[:, None] + torch.arange(size // count + 2, device=x.device)
    weights = (indices < stop[:, None]).to(x.dtype) / (stop - first)[:, None]
    taken = x.movedim(dim, -1).index_select(-1, indices.clamp(max=size - 1).flatten())
    return (taken.unflatten(-1, indices.shape) * weights).sum(-1).movedim(-1, dim)


def _parents(magnitudes: list[Tensor], gains: Tensor, index: int) -> Tensor:
    if index + 1 == len(magnitudes):
        return torch.zeros_like(magnitudes[index])
    coarser = magnitudes[index + 1] * (gains[index] / gains[index + 1])
    for dim in (-1, -2):
        coarser = upsample_nearest(coarser, dim, 2, 0, magnitudes[index].shape[dim])
    return coarser


@cache
def _taps(wavelet: str) -> dict[str, list[float]]:
    tables = pytorch_wavelets().dtcwt.coeffs
    names = ["h0", "g0", "h1", "g1", "h0a", "h0b", "g0a", "g0b", "h1a", "h1b", "g1a", "g1b"]
    filters = *tables.biort(wavelet), *tables.qshift(_FILTERS[wavelet])
    return {name: np.ravel(taps)[::-1].tolist() for name, taps in zip(names, filters, strict=True)}


def _first_bank(taps: dict[str, list[float]], kind: str, size: Size) -> FilterBank:
    """Return the analysis (h) or synthesis (g) bank of the first level, which is undecimated."""
    pair = taps[f"{kind}0"], taps[f"{kind}1"]
    half = max([len(taps) for taps in pair]) // 2
    zeros = [[0.0] * (half - len(f) // 2) for f in pair]
    padded = tuple([(*pad, *f, *pad) for pad, f in zip(zeros, pair, strict=True)])
    return FilterBank(padded, size, size, half, "symmetric")


def _later_bank(taps: dict[str, list[float]], size: Size) -> FilterBank:
    """Return the bank for `_join_trees` trees. It is orthonormal, so its adjoint is its inverse."""
    pair, halved = (tuple(taps["h0b"]), tuple(taps["h1b"])), tuple([side // 2 for side in size])
    return FilterBank(pair, size, halved, len(pair[0]) // 2 - 1, "periodic", 2)


def _join_trees(x: Tensor, swapped: Sequence[bool]) -> Tensor:
    """Along each axis, join the even samples and the reversed odd ones; vice versa if `swapped`."""
    for dim, swap in enumerate(swapped, -len(swapped)):
        trees = x.unflatten(dim, (x.shape[dim] // 2, 2)).unbind(dim)
        x = torch.cat([trees[swap], trees[1 - swap].flip(dim)], dim)
    return x


def _interleave(x: Tensor, swapped: Sequence[bool]) -> Tensor:
    """Invert `_join_trees`."""
    for dim, swap in list(enumerate(swapped, -len(swapped)))[::-1]:
        first, second = x.unflatten(dim, (2, x.shape[dim] // 2)).unbind(dim - 1)
        trees = first, second.flip(dim)
        x = _alternate(trees[swap], trees[1 - swap], dim)
    return x


def _alternate_by_gathering(even: Tensor, odd: Tensor, dim: int) -> Tensor:
    """Export cannot prove that an axis of dynamic size may be merged with a new one."""
    position = torch.arange(2 * even.shape[dim], device=even.device)
    return torch.cat([even, odd], dim).index_select(
        dim, position // 2 + position % 2 * even.shape[dim]
    )


@on_export(_alternate_by_gathering)
def _alternate(even: Tensor, odd: Tensor, dim: int) -> Tensor:
    return torch.stack([even, odd], dim).flatten(dim - 1, dim)


def _to_complex(*bands: Tensor) -> Tensor:
    """Convert three real bands, whose 2×2 blocks hold the four trees, to six complex bands.

    The last axis indexes the real and imaginary parts, but in memory they are separate planes.
    """
    trees = [[band[..., i::2, j::2] for i in (0, 1) for j in (0, 1)] for band in bands]
    parts = [_butterflies(*quad) for quad in trees]
    rising, falling = [quad[:2] for quad in parts], [quad[2:] for quad in parts[::-1]]
    planes = torch.stack([plane for pair in rising + falling for plane in pair], -3)
    return planes.unflatten(-3, (6, 2)).movedim(-3, -1)


def _to_quads(bands: Tensor) -> list[Tensor]:
    """Invert `_to_complex`."""
    pairs, quads = [band.unbind(-1) for band in bands.unbind(-4)], []
    for rising, falling in zip(pairs[:3], pairs[:2:-1], strict=True):
        (real, imaginary), (other_real, other_imaginary) = rising, falling
        d, b, a, c = _butterflies(other_real, imaginary, other_imaginary, real)
        quads.append(_alternate(_alternate(a, b, -1), _alternate(c, d, -1), -2))
    return quads


@pointwise
def _butterflies(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> tuple[Tensor, ...]:
    return tuple([value * math.sqrt(0.5) for value in (a - d, b + c, a + d, b - c)])


@cache
def _noise_covariances(wavelet: str, index: int, window: int) -> list[Tensor]:
    """Return, per band, the covariance of a window's real coefficients for unit white noise."""
    if index > _CONVERGED_LEVEL:
        return _noise_covariances(wavelet, _CONVERGED_LEVEL, window)
    with torch.device("cpu"):
        return _covariances(wavelet, index, window)


def _covariances(wavelet: str, index: int, window: int) -> list[Tensor]:
    side = 2 * window
    # Compute the 1-D impulse responses, on a signal long enough to avoid border effects.
    low, taps = torch.eye(2**index * (4 * (window // 2) + 44), dtype=torch.float64), _taps(wavelet)
    low, high = analyse(low, _first_bank(taps, "h", (len(low),)))
    for _ in range(index):
        low, high = analyse(_join_trees(low, [False]), _later_bank(taps, (low.shape[1],)))
        low, high = _interleave(low, [False]), _interleave(high, [True])
    low, high = (band[:, 20 : 20 + side] for band in (low, high[:, 0]))
    low, high = low.T @ low, high.T @ high
    samples = torch.eye(side**2, dtype=torch.float64).reshape(-1, side, side)
    mixing = _to_complex(samples, samples, samples).flatten(2).unbind(1)
    quads = [torch.kron(high, low), torch.kron(high, high), torch.kron(low, high)]
    return [m.T @ quad @ m for m, quad in zip(mixing, quads + quads[::-1], strict=True)]
