"""Thresholding by context modelling, of Chang, Yu and Vetterli (2000)."""

import math

import torch
from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.guarded import nonzero
from ..ops.neighbours import neighbours
from ..ops.shrinkage import thresholded_away
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WaveletDenoiser

_BINS = 24
_PRIOR_COUNT = 4.0  # Pure-noise coefficients added to each bin, which steady a sparse one.


def _mean_products(maps: Tensor) -> Tensor:
    rows = maps.flatten(-2)
    return rows @ rows.mT / rows.shape[-1]


def least_squares_context(sizes: Tensor, parents: Tensor, level: Level) -> Tensor:
    """Each magnitude as best predicted, linearly, from its eight neighbours and its parent."""
    known = torch.stack([*neighbours(sizes, 3, level.spacing), parents, sizes], -3)
    moments = level.whole(_mean_products, known)[..., :-1, :]
    identity = torch.eye(9, 10, dtype=sizes.dtype, device=sizes.device)
    system = moments + identity * 1e-3 * (1 + moments[..., :1, :1])
    # Gauss-Jordan, which exports and needs no pivoting here, as the matrix is positive definite.
    for k in range(9):
        row = system[..., k : k + 1, :] / system[..., k : k + 1, k : k + 1]
        system = system - (system[..., k : k + 1] - identity[:, k : k + 1]) * row
    return (system[..., 9:].mT @ known.flatten(-2)[..., :-1, :]).reshape(sizes.shape)


def mean_by_context(values: Tensor, context: Tensor, level: Level) -> Tensor:
    """The mean of `values` over a plane's coefficients of like context, both in units of σ.

    The paper sorts by context and slides a window. Overlapping bins do the same without a sort,
    and continuously.
    """
    context = context.clamp(min=0)
    place = (_BINS - 1) * context / (context + 2)
    shares, sums = level.whole(_binned, place, values).unbind()
    prior = _PRIOR_COUNT * level.step**2 / level.pixels
    means = (sums + prior) / (shares + prior)
    below, upper = _bin_of(place)
    return means.gather(-1, below).lerp(means.gather(-1, below + 1), upper).reshape(values.shape)


def _bin_of(place: Tensor) -> tuple[Tensor, Tensor]:
    """The bin below each place, flattened, and how far on towards the next the place lies."""
    below = place.detach().flatten(-2).nan_to_num().long().clamp(0, _BINS - 2)
    return below, place.flatten(-2) - below


def _binned(place: Tensor, values: Tensor) -> Tensor:
    """Each bin's count and sum of values, over the number of values in all."""
    below, upper = _bin_of(place)
    amounts = torch.stack([torch.ones_like(upper), values.flatten(-2)]) / upper.shape[-1]
    below, above = below.expand_as(amounts), amounts * upper
    bins = amounts.new_zeros((*amounts.shape[:-1], _BINS))
    return bins.scatter_add(-1, below, amounts - above).scatter_add(-1, below + 1, above)


def context_threshold(level: Level) -> Tensor:
    """σ²/s for each coefficient, where s² + σ² is the mean energy of those of like context."""
    unit = nonzero(level.sigma)
    sizes = level.values.abs() / unit
    context = least_squares_context(sizes, level.parents().abs() / unit, level)
    signal = (mean_by_context(sizes * sizes, context, level) - 1).clamp(min=1e-4)
    return level.sigma / (signal.sqrt() * math.sqrt(level.parts))


class ContextThreshold(WaveletDenoiser):
    """Soft-thresholds each coefficient at σ²/s, with s taken from coefficients of like context.

    A coefficient's context is a least-squares weighting of the magnitudes of its eight neighbours
    and its parent. s² + σ² is the mean energy of the band's coefficients with about that context.

    Learnable: `sigma`, and `threshold_gain` per level and band.

    >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
    >>> bool(ContextThreshold()(noisy).std() < 0.03)
    True
    """

    def __init__(
        self,
        *,
        wavelet: str | None = None,
        levels: int = 5,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border)
        gain = Tunable("threshold_gain", 1.0, (basis.levels, basis.bands))
        super().__init__(basis, sigma, color, learnable, gain)

    def _rule(self, level: Level) -> Tensor:
        threshold = context_threshold(level) * self._per_band("threshold_gain", level)
        return thresholded_away(level.values, threshold)
