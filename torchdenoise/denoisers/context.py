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
_PRIOR_COUNT = 4.0  # Pure-noise coefficients added to each bin, which steady a sparse one.


@pointwise
def _in_sigmas(values: Tensor, sigma: Tensor) -> Tensor:
    return values.abs() / safe_divisor(sigma)


def _sizes(level: Level) -> Tensor:
    return _in_sigmas(level.values, level.sigma)


def predictors(level: Level) -> Tensor:
    """In units of σ, the magnitudes of each coefficient's neighbours, its parent, and itself."""
    sizes, parents = level.once(_sizes), _in_sigmas(level.parents(), level.sigma)
    return torch.stack([*neighbours(sizes, 3, level.spacing, level.dims), parents, sizes], 3)


def mean_products(rows: Tensor) -> Tensor:
    return rows @ rows.mT / rows.shape[-1]


def least_squares_context(known: Tensor, products: Tensor) -> Tensor:
    """The last of the `predictors` as best predicted, linearly, from the others."""
    moments = products.flatten(4)[..., :-1, :]
    count = moments.shape[-2]
    identity = torch.eye(count, count + 1, dtype=known.dtype, device=known.device)
    system = moments + identity * 1e-3 * (1 + moments[..., :1, :1])
    # Gauss-Jordan, which exports and needs no pivoting here, as the matrix is positive definite.
    for k in range(count):
        row = system[..., k : k + 1, :] / system[..., k : k + 1, k : k + 1]
        system = system - (system[..., k : k + 1] - identity[:, k : k + 1]) * row
    context = system[..., count:].mT @ known.flatten(4)[..., :-1, :]
    return context.reshape(known.select(3, 0).shape)


@pointwise
def place_among_bins(context: Tensor) -> Tensor:
    """The paper sorts by context and slides a window. Overlapping bins need no sort."""
    context = context.clamp(min=0)
    return (_BINS - 1) * context / (context + 2)


def binned(samples: Tensor) -> Tensor:
    """From places and values, stacked: each bin's count and sum, over the number of values."""
    place, values = samples.unbind()
    amounts = torch.stack([torch.ones_like(values), values])
    return sums_at_knots(place, amounts, _BINS) / place.shape[-1]


def mean_by_context(place: Tensor, bins: Tensor, count: float) -> Tensor:
    """At each place, the mean of the values, `count` in all, that were `binned` near it."""
    shares, sums = bins.flatten(4).unbind()
    means = (sums + _PRIOR_COUNT / count) / (shares + _PRIOR_COUNT / count)
    return curve_at(means, place.flatten(3)).reshape(place.shape)


def _places(level: Level, products: Tensor) -> Tensor:
    return place_among_bins(least_squares_context(level.once(predictors), products))


def _places_and_energies(level: Level, products: Tensor) -> Tensor:
    return torch.stack([level.once(_places, products), level.once(_sizes).square()])


def context_threshold(level: Level, products: Tensor, bins: Tensor) -> Tensor:
    """σ²/s for each coefficient, where s² + σ² is the mean energy of those of like context."""
    count = level.pixels / level.step**level.dims
    energy = mean_by_context(level.once(_places, products), bins, count)
    return _threshold(energy, level.sigma, level.parts)


@pointwise
def _threshold(energy: Tensor, sigma: Tensor, parts: int) -> Tensor:
    return sigma / ((energy - 1).clamp(min=1e-4).sqrt() * math.sqrt(parts))


@with_shared_arguments
class ContextThreshold(WaveletDenoiser):
    """Soft-thresholds each coefficient at σ²/s, with s taken from coefficients of like context.

    A coefficient's context is a least-squares weighting of the magnitudes of its eight neighbours
    and its parent. s² + σ² is the mean energy of the band's coefficients with about that context.

    Args:
        levels: The most scales to use; by default 5, and for volumes 3. The coarsest has no
            parents.

    Learnable: `sigma`, and `threshold_gain` per level and band.

    References:
        Chang, Yu and Vetterli (2000), on context modelling.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 64).expand(64, 64), 0.1)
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
            "bins": Statistic(_places_and_energies, binned, True, needs=("products",)),
        }

    def rule(self, level: Level, products: Tensor, bins: Tensor) -> Tensor:
        gain = self.per_band("threshold_gain", level)
        return threshold_residual(level.values, context_threshold(level, products, bins) * gain)
