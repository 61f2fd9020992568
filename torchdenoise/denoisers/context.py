"""Thresholding by context modelling, of Chang, Yu and Vetterli (2000)."""

import math

import torch
from torch import Tensor

from ..backend.dispatch import pointwise
from ..core.settings import Learnable
from ..core.statistics import Statistic
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.guarded import safe_divisor
from ..ops.knots import curve_at, sums_at_knots
from ..ops.neighbours import neighbours
from ..ops.shrinkage import threshold_residual
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WaveletDenoiser

_BINS = 24
_PRIOR_COUNT = 4.0  # Pure-noise coefficients added to each bin, to regularise sparse bins.


@pointwise
def _magnitude_over_sigma(values: Tensor, sigma: Tensor) -> Tensor:
    return values.abs() / safe_divisor(sigma)


def _magnitudes(level: Level) -> Tensor:
    return _magnitude_over_sigma(level.values, level.sigma)


def predictors(level: Level) -> Tensor:
    """Stack the magnitudes of each coefficient's neighbours, its parent and itself, over σ."""
    magnitudes = level.once(_magnitudes)
    parents = _magnitude_over_sigma(level.parents(), level.sigma)
    around = neighbours(magnitudes, 3, level.spacing, level.dims)
    return torch.stack([*around, parents, magnitudes], 3)


def mean_products(rows: Tensor) -> Tensor:
    return rows @ rows.mT / rows.shape[-1]


def least_squares_context(features: Tensor, products: Tensor) -> Tensor:
    """Predict the last of the `predictors` from the others by linear least squares."""
    moments = products.flatten(4)[..., :-1, :]
    count = moments.shape[-2]
    identity = torch.eye(count, count + 1, dtype=features.dtype, device=features.device)
    system = moments + identity * 1e-3 * (1 + moments[..., :1, :1])
    # Gauss-Jordan elimination can be exported. The matrix is positive definite, so no pivoting.
    for k in range(count):
        row = system[..., k : k + 1, :] / system[..., k : k + 1, k : k + 1]
        system = system - (system[..., k : k + 1] - identity[:, k : k + 1]) * row
    context = system[..., count:].mT @ features.flatten(4)[..., :-1, :]
    return context.reshape(features.select(3, 0).shape)


@pointwise
def bin_position(context: Tensor) -> Tensor:
    """Map a context to a fractional bin index. Overlapping bins replace the paper's sorting."""
    context = context.clamp(min=0)
    return (_BINS - 1) * context / (context + 2)


def bin_totals(samples: Tensor) -> Tensor:
    """Return each bin's count and sum, both divided by the number of (position, value) samples."""
    position, values = samples.unbind()
    terms = torch.stack([torch.ones_like(values), values])
    return sums_at_knots(position, terms, _BINS) / position.shape[-1]


def mean_by_context(position: Tensor, bins: Tensor, count: float) -> Tensor:
    """Interpolate the bin means at each position. `count` is the number of samples in `bins`."""
    counts, sums = bins.flatten(4).unbind()
    means = (sums + _PRIOR_COUNT / count) / (counts + _PRIOR_COUNT / count)
    return curve_at(means, position.flatten(3)).reshape(position.shape)


def _positions(level: Level, products: Tensor) -> Tensor:
    return bin_position(least_squares_context(level.once(predictors), products))


def _positions_and_energies(level: Level, products: Tensor) -> Tensor:
    return torch.stack([level.once(_positions, products), level.once(_magnitudes).square()])


def context_threshold(level: Level, products: Tensor, bins: Tensor) -> Tensor:
    """Return σ²/s, where s² + σ² is the mean energy of the coefficients with similar context."""
    count = level.pixels / level.step**level.dims
    energy = mean_by_context(level.once(_positions, products), bins, count)
    return _threshold(energy, level.sigma, level.parts)


@pointwise
def _threshold(energy: Tensor, sigma: Tensor, parts: int) -> Tensor:
    return sigma / ((energy - 1).clamp(min=1e-4).sqrt() * math.sqrt(parts))


@with_shared_arguments
class ContextThreshold(WaveletDenoiser):
    """Soft-thresholds each coefficient at σ²/s, with s taken from coefficients of similar context.

    A coefficient's context is a least-squares weighting of the magnitudes of its eight neighbours
    and its parent. s² + σ² is the mean energy of the band's coefficients with about that context.

    Args:
        levels: The maximum number of levels; by default 5, or 3 for volumes. The coarsest level has
            no parents.

    Learnable: `sigma`, and `threshold_gain` per level and band.

    Notes:
        This is the slowest of the wavelet denoisers, and it needs the most memory. On white noise
        it is more accurate than `WaveletThreshold`, and slightly less so than `MixedPriorBayes`.
        Start with the defaults, and give `sigma` if you know it.

    See Also:
        - `MixedPriorBayes`: Slightly more accurate, and several times faster.
        - `WaveletThreshold`: Uses one threshold per band, and is much faster.

    References:
        - S. Grace Chang, Bin Yu and Martin Vetterli, "Spatially adaptive wavelet thresholding with
          context modeling for image denoising". IEEE Trans. Image Processing, 9, 1522–1531, 2000.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.ContextThreshold(wavelet="db4", levels=3)(noisy, sigma=0.1)
    """

    rule_halo = 1

    def __init__(
        self,
        *,
        wavelet: str | None = None,
        levels: int | None = None,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border, spatial_dims)
        gain = Tunable("threshold_gain", 1.0, (basis.levels, basis.bands))
        super().__init__(basis, sigma, color, learnable, gain)

    def statistics(self) -> dict[str, Statistic]:
        return {
            "products": Statistic(lambda level: level.once(predictors), mean_products, True),
            "bins": Statistic(_positions_and_energies, bin_totals, True, needs=("products",)),
        }

    def rule(self, level: Level, products: Tensor, bins: Tensor) -> Tensor:
        gain = self.per_band("threshold_gain", level)
        return threshold_residual(level.values, context_threshold(level, products, bins) * gain)
