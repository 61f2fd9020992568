"""The robust estimate of white noise of Donoho and Johnstone (1994)."""

from functools import partial
from statistics import NormalDist

from torch import Tensor

from ..inputs.images import to_batch
from ..ops.detail import diagonal_magnitude
from ..ops.statistics import median
from ..ops.survey import WHOLE, Survey

_MEDIAN_MAGNITUDE = NormalDist().inv_cdf(0.75)


def white_sigma(batch: Tensor, survey: Survey = WHOLE) -> Tensor:
    """`estimate_sigma` for a float `(N, C, H, W)` batch."""
    middle = partial(median, skip_zeros=True)
    return (
        survey.statistic(None, 2, middle, diagonal_magnitude(batch), additive=False)
        / _MEDIAN_MAGNITUDE
    )


def estimate_sigma(x: Tensor) -> Tensor:
    """The standard deviation of white noise, per image and channel, in the units of `x`.

    σ = median|d| / 0.6745 over the finest diagonal db2 coefficients d. Constant regions, such as
    saturated or masked ones, are left out. `(..., C, H, W)` gives `(..., C, 1, 1)` and `(H, W)`
    gives `(1, 1)`, which any module takes as `sigma`.

    >>> import torch
    >>> noise = 0.1 * torch.randn(256, 256, generator=torch.Generator().manual_seed(0))
    >>> round(estimate_sigma(noise).item(), 2)
    0.1
    """
    batch = to_batch(x)
    shape = (*x.shape[:-2], 1, 1)
    return white_sigma(batch).reshape(shape) if batch.numel() else batch.new_zeros(shape)
