"""Mean-field inference with truncated stick-breaking (Blei and Jordan 2006), unrolled."""

import math

import torch
from torch import Tensor

from ...backend.seam import primitive
from ...ops.statistics import running_sum
from .model import STRENGTH, Fit, feature_count

_COMPONENTS = 5


def _shares(quadratics: Tensor, powers: Tensor) -> Tensor:
    """How much of each value belongs to each component, as `(sets, components, n)`."""
    return (quadratics @ powers).softmax(1)


@primitive(backward="kernel")
def expected_moments(quadratics: Tensor, powers: Tensor) -> Tensor:
    """Each component's count, sum and sum of squares of the values that it has a share in."""
    return _shares(quadratics, powers) @ powers.mT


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
        quadratics = torch.stack(terms, -1)
        counts, sums, squares = expected_moments(quadratics, powers).unbind(-1)

        mean_variances = 1 / (1 + counts * precisions)
        means = mean_variances * precisions * sums
        scatter = (squares - 2 * means * sums + counts * means * means).clamp(min=0)
        shapes = (STRENGTH + counts) / 2
        rates = (STRENGTH * scale + scatter + counts * mean_variances) / 2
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
        log_weights = (
            log_weights + (_digamma(shapes) - rates.log() - precisions * mean_variances) / 2
        )

    count, shares = values.shape[-1], _shares(quadratics, powers)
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
    known = left_out_density(values, shares, counts, sums, precisions)
    new = concentration * _density(values, 1 + scale)
    return ((known + new) / (values.shape[-1] - 1 + concentration)).log().mean(-1, keepdim=True)


@primitive()
def left_out_density(
    values: Tensor, shares: Tensor, counts: Tensor, sums: Tensor, precisions: Tensor
) -> Tensor:
    """The components' densities at each value, weighted by the counts of the other values."""
    precisions, values = precisions[..., None], values[:, None]
    others = (counts[..., None] - shares).clamp(min=0)
    mean_variances = 1 / (1 + others * precisions)
    means = mean_variances * precisions * (sums[..., None] - shares * values)
    return (others * _density(values - means, 1 / precisions + mean_variances)).sum(1)


def _density(offset: Tensor, variance: Tensor) -> Tensor:
    return torch.exp(-offset * offset / (2 * variance)) / (2 * math.pi * variance).sqrt()
