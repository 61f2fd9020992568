"""Mean-field inference with truncated stick-breaking (Blei and Jordan 2006), unrolled."""

import math

import torch
from torch import Tensor

from ...ops.statistics import running_sum
from .model import STRENGTH, Fit, feature_count

_COMPONENTS = 5


def fit_variational(values: Tensor, noise: Tensor, iterations: int) -> Fit:
    """Fit standardised `(sets, n)` values, with `(sets, 1)` prior means R of their variance."""
    powers = torch.stack([torch.ones_like(values), values, values * values], 1)
    features = feature_count(values)
    # Components start evenly spread over the range, the middle one on the first and longest stick.
    order = torch.arange(_COMPONENTS, dtype=values.dtype, device=values.device)
    places = 0.5 + ((order + 1) // 2) * (1 - 2 * (order % 2)) / _COMPONENTS
    means = values.amin(-1, keepdim=True) + (features - 1) * places
    scale, concentration = noise, features
    precisions = (1 / noise).expand_as(means)
    log_weights = torch.zeros_like(means)
    for _ in range(iterations):
        # A component's log density is a quadratic in the value, so one product gives them all.
        terms = [log_weights - precisions * means * means / 2, precisions * means, -precisions / 2]
        shares = (torch.stack(terms, -1) @ powers).softmax(1)
        counts, sums, squares = (shares @ powers.mT).unbind(-1)

        doubts = 1 / (1 + counts * precisions)
        means = doubts * precisions * sums
        scatter = (squares - 2 * means * sums + counts * means * means).clamp(min=0)
        shapes = (STRENGTH + counts) / 2
        rates = (STRENGTH * scale + scatter + counts * doubts) / 2
        precisions = shapes / rates
        # An empty component only echoes S, so each counts as far as it is occupied.
        occupied = counts / (counts + 1)
        pull = (occupied * precisions).sum(-1, keepdim=True)
        scale = (1 + occupied.sum(-1, keepdim=True)) / (1 / noise + pull)

        later = counts.sum(-1, keepdim=True) - running_sum(counts)
        whole = _digamma(1 + concentration + counts + later)
        taken, left = _digamma(1 + counts) - whole, _digamma(concentration + later) - whole
        concentration = _COMPONENTS / (1 / features - left[:, :-1].sum(-1, keepdim=True))
        log_weights = taken * (order < _COMPONENTS - 1) + running_sum(left) - left
        log_weights = log_weights + (_digamma(shapes) - rates.log() - precisions * doubts) / 2

    count = values.shape[-1]
    return Fit(
        _left_out_score(values, shares, counts, sums, precisions, scale, concentration),
        (counts / precisions).sum(-1, keepdim=True) / count,
        (means[:, None] @ shares)[:, 0],
    )


def _digamma(x: Tensor) -> Tensor:
    return torch.digamma(x.clamp(min=1e-3))


@torch.no_grad()
def _left_out_score(
    values: Tensor,
    shares: Tensor,
    counts: Tensor,
    sums: Tensor,
    precisions: Tensor,
    scale: Tensor,
    concentration: Tensor,
) -> Tensor:
    """LPML, with each value's share taken back out of the components' weights and means."""

    def density(offset: Tensor, variance: Tensor) -> Tensor:
        return torch.exp(-offset * offset / (2 * variance)) / (2 * math.pi * variance).sqrt()

    precisions, values = precisions[..., None], values[:, None]
    others = (counts[..., None] - shares).clamp(min=0)
    doubts = 1 / (1 + others * precisions)
    means = doubts * precisions * (sums[..., None] - shares * values)
    known = (others * density(values - means, 1 / precisions + doubts)).sum(1)
    new = concentration * density(values[:, 0], 1 + scale)
    return ((known + new) / (values.shape[-1] - 1 + concentration)).log().mean(-1, keepdim=True)
