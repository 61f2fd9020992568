"""Mean-field inference with truncated stick-breaking (Blei and Jordan 2006), unrolled."""

import math

import torch
from torch import Tensor

from ...backend.dispatch import pointwise, primitive
from ...ops.statistics import running_sum
from .model import STRENGTH, Fit, feature_count

_COMPONENTS = 5


def _responsibilities(quadratics: Tensor, powers: Tensor) -> Tensor:
    """Return each component's responsibility for each value, as `(sets, components, n)`."""
    return (quadratics.permute(2, 1, 0).contiguous() @ powers).softmax(1)


def _powers(values: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(values), values, values * values], 1)


@primitive(backward="kernel")
def expected_moments(quadratics: Tensor, values: Tensor) -> Tensor:
    """Return each component's count, sum and sum of squares, weighted by its responsibilities.

    The result and `quadratics`, the coefficients of the log densities, are `(3, components, sets)`.
    """
    powers = _powers(values)
    return (_responsibilities(quadratics, powers) @ powers.mT).permute(2, 1, 0)


def fit_variational(values: Tensor, noise: Tensor, iterations: int) -> Fit:
    """Fit standardised `(sets, n)` values. `noise` is the `(sets, 1)` prior mean variance R."""
    features, noise = feature_count(values).T, noise.T  # From here on, the last axis is the set.
    # The means start evenly spaced over the range. The middle one gets the first, longest stick.
    order = torch.arange(_COMPONENTS, dtype=values.dtype, device=values.device)[:, None]
    positions = 0.5 + ((order + 1) // 2) * (1 - 2 * (order % 2)) / _COMPONENTS
    means = values.amin(-1) + (features - 1) * positions
    scale, concentration, breaks = noise, features, (order < _COMPONENTS - 1).to(values.dtype)
    precisions = (1 / noise).expand_as(means)
    log_weights = torch.zeros_like(means)
    for _ in range(iterations):
        # A component's log density is a quadratic in the value, so one product gives them all.
        terms = [log_weights - precisions * means * means / 2, precisions * means, -precisions / 2]
        quadratics = torch.stack(terms)
        counts, sums, squares = expected_moments(quadratics, values).unbind()
        means, precisions, log_norms = _update_components(counts, sums, squares, precisions, scale)
        # An empty component only reproduces the prior scale S, so weight each by its occupancy.
        occupied = counts / (counts + 1)
        scale = (1 + occupied.sum(0)) / (1 / noise + (occupied * precisions).sum(0))
        tail_counts = counts.sum(0) - running_sum(counts, 0)
        log_v, log_rest = _update_sticks(counts, tail_counts, concentration)
        concentration = _COMPONENTS / (1 / features - log_rest[:-1].sum(0))
        log_weights = log_v * breaks + running_sum(log_rest, 0) - log_rest + log_norms

    count, membership = values.shape[-1], _responsibilities(quadratics, _powers(values))
    by_set = counts.T[..., None], sums.T[..., None], precisions.T[..., None]
    return Fit(
        _leave_one_out_score(values, membership, *by_set, scale.T, concentration.T),
        (counts / precisions).sum(0)[:, None] / count,
        (means.T.contiguous()[:, None] @ membership)[:, 0],
    )


@pointwise
def _update_components(
    counts: Tensor, sums: Tensor, squares: Tensor, precisions: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the updated means, precisions and expected log normalising factors."""
    mean_variances = 1 / (1 + counts * precisions)
    means = mean_variances * precisions * sums
    scatter = (squares - 2 * means * sums + counts * means * means).clamp(min=0)
    shapes = (STRENGTH + counts) / 2
    rates = (STRENGTH * scale + scatter + counts * mean_variances) / 2
    precisions = shapes / rates
    return means, precisions, (_digamma(shapes) - rates.log() - precisions * mean_variances) / 2


@pointwise
def _update_sticks(
    counts: Tensor, tail_counts: Tensor, concentration: Tensor
) -> tuple[Tensor, Tensor]:
    """Return E[log v] and E[log(1 − v)] for each component's stick-breaking fraction v."""
    total = _digamma(1 + concentration + counts + tail_counts)
    return _digamma(1 + counts) - total, _digamma(concentration + tail_counts) - total


def _digamma(x: Tensor) -> Tensor:
    return torch.digamma(x.clamp(min=1e-3))


@torch.no_grad()
def _leave_one_out_score(
    values: Tensor,
    membership: Tensor,
    counts: Tensor,
    sums: Tensor,
    precisions: Tensor,
    scale: Tensor,
    concentration: Tensor,
) -> Tensor:
    """Return the LPML, leaving each value out of the components' weights and means in turn."""
    mixture = _leave_one_out_density(values[:, None], membership, counts, sums, precisions).sum(1)
    return _log_density(values, mixture, scale, concentration, values.shape[-1] - 1).mean(-1, True)


@pointwise
def _log_density(
    values: Tensor, density: Tensor, scale: Tensor, concentration: Tensor, others: int
) -> Tensor:
    return (
        (density + concentration * _density(values, 1 + scale)) / (others + concentration)
    ).log()


@pointwise
def _leave_one_out_density(
    values: Tensor, membership: Tensor, counts: Tensor, sums: Tensor, precisions: Tensor
) -> Tensor:
    """Return a component's density at a value, weighted by its count of the other values."""
    others = (counts - membership).clamp(min=0)
    mean_variances = 1 / (1 + others * precisions)
    means = mean_variances * precisions * (sums - membership * values)
    return others * _density(values - means, 1 / precisions + mean_variances)


def _density(offset: Tensor, variance: Tensor) -> Tensor:
    precision = 1 / variance
    return torch.exp(-0.5 * offset * offset * precision) * (precision * (0.5 / math.pi)).sqrt()
