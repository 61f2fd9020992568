"""Noise that is independent between pixels, from families that the estimator is not trained on."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import stats
from torch import Tensor

Noise = Callable[[Tensor, int], Tensor]
"""From a clean picture from 0 to 255 and a seed, a noisy one."""


def _drawn(distribution, like: Tensor, seed: int) -> Tensor:
    return torch.from_numpy(distribution.rvs(like.shape, random_state=seed)).to(like.dtype)


def _added(distribution, sigma: float = 20) -> Noise:
    mean, deviation = distribution.mean(), distribution.std()
    return lambda x, seed: x + (_drawn(distribution, x, seed) - mean) * (sigma / deviation)


def _replaced(share: float, values) -> Noise:
    def noise(x: Tensor, seed: int) -> Tensor:
        hit = torch.from_numpy(np.random.default_rng(seed).random(x.shape) < share)
        return torch.where(hit, 255 * _drawn(values, x, seed), x)

    return noise


FAMILIES: dict[str, Noise] = {
    "Laplace": _added(stats.laplace()),
    "uniform": _added(stats.uniform()),
    "two values": _added(stats.bernoulli(0.5)),
    "Student's t, 3 degrees of freedom": _added(stats.t(3)),
    "Gumbel": _added(stats.gumbel_l()),
    "exponential": _added(stats.expon()),
    "log-normal": _added(stats.lognorm(0.8)),
    "Cauchy, scale 5": lambda x, seed: x + 5 * _drawn(stats.cauchy(), x, seed),
    "5% salt and pepper": _replaced(0.05, stats.bernoulli(0.5)),
    "30% salt and pepper": _replaced(0.3, stats.bernoulli(0.5)),
    "10% impulses of any value": _replaced(0.1, stats.uniform()),
}
