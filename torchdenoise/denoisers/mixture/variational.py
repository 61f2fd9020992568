"""Mean-field inference with truncated stick-breaking (Blei and Jordan 2006), unrolled."""

import math

import torch
from torch import Tensor

from ...backend.dispatch import pointwise, primitive
from ...ops.statistics import running_sum
from .model import STRENGTH, Fit, feature_count

_COMPONENTS = 5


def _shares(quadratics: Tensor, powers: Tensor) -> Tensor:
    """How much of each value belongs to each component, as `(sets, components, n)`."""
    return (quadratics.permute(2, 1, 0).contiguous() @ powers).softmax(1)


def _powers(values: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(values), values, values * values], 1)


@primitive(backward="kernel")
def expected_moments(quadratics: Tensor, values: Tensor) -> Tensor:
    """Each component's count, sum and sum of squares of the values that it has a share in.

    Those and the coefficients of the components' log densities are `(3, components, sets)`.
    """
    powers = _powers(values)
    return (_shares(quadratics, powers) @ powers.mT).permute(2, 1, 0)


def fit_variational(values: Tensor, noise: Tensor, iterations: int) -> Fit:
    """Fit standardised `(sets, n)` values, with `(sets, 1)` prior means R of their variance."""
    features, noise = feature_count(values).T, noise.T  # From here on the sets lie along rows.
    # Components start evenly spread over the range, the middle one on the first and longest stick.
    order = torch.arange(_COMPONENTS, dtype=values.dtype, device=values.device)[:, None]
    places = 0.5 + ((order + 1) // 2) * (1 - 2 * (order % 2)) / _COMPONENTS
    means = values.amin(-1) + (features - 1) * places
    scale, concentration, breaks = noise, features, (order < _COMPONENTS - 1).to(values.dtype)
    precisions = (1 / noise).expand_as(means)
    log_weights = torch.zeros_like(means)
    for _ in range(iterations):
        # A component's log density is a quadratic in the value, so one product gives them all.
        terms = [log_weights - precisions * means * means / 2, precisions * means, -precisions / 2]
        quadratics = torch.stack(terms)
        counts, sums, squares = expected_moments(quadratics, values).unbind()
        means, precisions, heights = _components(counts, sums, squares, precisions, scale)
        # An empty component only echoes S, so each counts as far as it is occupied.
        occupied = counts / (counts + 1)
        scale = (1 + occupied.sum(0)) / (1 / noise + (occupied * precisions).sum(0))
        later = counts.sum(0) - running_sum(counts, 0)
        taken, left = _sticks(counts, later, concentration)
        concentration = _COMPONENTS / (1 / features - left[:-1].sum(0))
        log_weights = taken * breaks + running_sum(left, 0) - left + heights

    count, shares = values.shape[-1], _shares(quadratics, _powers(values))
    by_set = counts.T[..., None], sums.T[..., None], precisions.T[..., None]
    return Fit(
        _left_out_score(values, shares, *by_set, scale.T, concentration.T),
        (counts / precisions).sum(0)[:, None] / count,
        (means.T.contiguous()[:, None] @ shares)[:, 0],
    )


@pointwise
def _components(
    counts: Tensor, sums: Tensor, squares: Tensor, precisions: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Their new means and precisions, and the expected log of their densities' heights."""
    mean_variances = 1 / (1 + counts * precisions)
    means = mean_variances * precisions * sums
    scatter = (squares - 2 * means * sums + counts * means * means).clamp(min=0)
    shapes = (STRENGTH + counts) / 2
    rates = (STRENGTH * scale + scatter + counts * mean_variances) / 2
    precisions = shapes / rates
    return means, precisions, (_digamma(shapes) - rates.log() - precisions * mean_variances) / 2


@pointwise
def _sticks(counts: Tensor, later: Tensor, concentration: Tensor) -> tuple[Tensor, Tensor]:
    """The expected logs of the share of the stick that each component takes, and leaves."""
    whole = _digamma(1 + concentration + counts + later)
    return _digamma(1 + counts) - whole, _digamma(concentration + later) - whole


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
    known = _left_out_density(values[:, None], shares, counts, sums, precisions).sum(1)
    return _log_density(values, known, scale, concentration, values.shape[-1] - 1).mean(-1, True)


@pointwise
def _log_density(
    values: Tensor, known: Tensor, scale: Tensor, concentration: Tensor, others: int
) -> Tensor:
    return ((known + concentration * _density(values, 1 + scale)) / (others + concentration)).log()


@pointwise
def _left_out_density(
    values: Tensor, shares: Tensor, counts: Tensor, sums: Tensor, precisions: Tensor
) -> Tensor:
    """A component's density at a value, weighted by its count of the other values."""
    others = (counts - shares).clamp(min=0)
    mean_variances = 1 / (1 + others * precisions)
    means = mean_variances * precisions * (sums - shares * values)
    return others * _density(values - means, 1 / precisions + mean_variances)


def _density(offset: Tensor, variance: Tensor) -> Tensor:
    precision = 1 / variance
    return torch.exp(-0.5 * offset * offset * precision) * (precision * (0.5 / math.pi)).sqrt()
