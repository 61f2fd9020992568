"""The homomorphic treatment of speckle: in the logarithm, multiplicative noise is additive."""

import torch
from torch import Tensor

from ..ops.guarded import positive
from ..ops.statistics import plane_mean
from ..ops.windows import window_mean

_FLOOR_WINDOW, _BIAS_WINDOW = 5, 31
SPECKLE_HALO = _FLOOR_WINDOW // 2 + _BIAS_WINDOW
_LOCAL_FLOOR = 0.01  # Of the local mean. The logarithm of single-look speckle has a long tail.
_MAX_RATIO = 12.0  # A pixel that exceeds its estimate by more is a point target, and no speckle.


def least_value(x: Tensor) -> Tensor:
    """What stands in for 0 in each plane, as 0 has no logarithm."""
    return positive(1e-6 * plane_mean(x.detach().abs()))


def to_logarithm(x: Tensor, least: Tensor) -> Tensor:
    floor = torch.maximum(_LOCAL_FLOOR * window_mean(x, _FLOOR_WINDOW), least)
    return (torch.maximum(x, floor) / least).log()


def from_logarithm(denoised: Tensor, x: Tensor, least: Tensor) -> Tensor:
    """The positive result, with the local mean of `x`. Regions where that is 0 stay as they are.

    The mean of a logarithm is too low, by a factor that depends on the speckle's distribution. The
    mean ratio of data to estimate corrects that for any distribution (Duan 1983).
    """
    estimate = denoised.exp() * least
    has_signal = window_mean(x, _FLOOR_WINDOW) > least
    # Weights by brightness conserve the total. Their limit keeps a point target from dominating.
    weights = has_signal * (denoised - window_mean(denoised, _BIAS_WINDOW)).clamp(max=1.5).exp()
    ratios = weights * (x / positive(estimate)).clamp(0, _MAX_RATIO)
    total, count = [window_mean(values, _BIAS_WINDOW) + 1e-6 for values in (ratios, weights)]
    return torch.where(has_signal, estimate * total / count, x)


def number_of_looks(log_variance: float) -> float:
    """Invert the trigamma function, which gives the variance of the log of L-look intensity."""
    return max(1.0, 1 / log_variance + 0.5 - log_variance / 12)
