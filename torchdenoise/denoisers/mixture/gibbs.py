"""The paper's sampler: algorithm 8 of Neal (2000), with one chain for each set of values."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.statistics import running_sum
from .model import SPREAD_STRENGTH, STRENGTH, Fit, feature_count

_AUXILIARIES = 3
_MOST_COMPONENTS = 48  # A chain that holds this many opens no more; strips use under half.


class Chains:
    """The state of one chain for each row of standardised `(sets, n)` values."""

    def __init__(self, values: Tensor, noise: Tensor, generator: torch.Generator | None) -> None:
        self.values, self.noise, self.generator = values, noise, generator
        self.features = feature_count(values)
        self.slots = min(values.shape[-1], _MOST_COMPONENTS)
        self.centre, self.spread = torch.zeros_like(noise), torch.ones_like(noise)  # M and B
        self.scale, self.concentration = noise, self.features  # S and α
        # Start with a component for each rounded value.
        self.labels = (values - values.amin(-1, keepdim=True)).long().clamp(0, self.slots - 1)
        self.counts = self._totals(torch.ones_like(values))
        self.log_densities = torch.empty_like(values)  # Of each value, given the rest of the state.
        self.precisions = (1 / noise).repeat(1, self.slots)
        self._draw_components()

    def sweep(self) -> None:
        self._draw_labels()
        self._draw_components()
        self._draw_hyperparameters()

    def _totals(self, amounts: Tensor) -> Tensor:
        return amounts.new_zeros(len(amounts), self.slots).scatter_add_(1, self.labels, amounts)

    def _normal(self, mean: Tensor, variance: Tensor) -> Tensor:
        return torch.normal(mean, variance.sqrt(), generator=self.generator)

    def _gamma(self, shape: Tensor | float, rate: Tensor) -> Tensor:
        return torch._standard_gamma(shape + torch.zeros_like(rate), self.generator) / rate

    def _uniform(self, like: Tensor) -> Tensor:
        return like.new_empty(like.shape).uniform_(generator=self.generator)

    def _draw_labels(self) -> None:
        sets, count = self.values.shape
        shape = count, sets, _AUXILIARIES
        fresh_means = self._normal(self.centre.expand(shape), self.spread.expand(shape))
        fresh_precisions = self._gamma(STRENGTH / 2, (STRENGTH * self.scale / 2).expand(shape))
        draws = self._uniform(self.values)
        one = torch.ones_like(self.noise)
        for i in range(count):
            label = self.labels[:, i : i + 1]
            self.counts.scatter_add_(1, label, -one)
            # A value that was alone keeps its component as the first auxiliary.
            alone = self.counts.gather(1, label) == 0
            for fresh, held in ((fresh_means, self.means), (fresh_precisions, self.precisions)):
                fresh[i, :, :1] = torch.where(alone, held.gather(1, label), fresh[i, :, :1])
            fewest, free = self.counts.min(1, keepdim=True)
            opening = (fewest == 0) * self.concentration / _AUXILIARIES
            weights = torch.cat([self.counts, opening.expand(-1, _AUXILIARIES)], 1)
            means = torch.cat([self.means, fresh_means[i]], 1)
            precisions = torch.cat([self.precisions, fresh_precisions[i]], 1)
            misfit = precisions * (self.values[:, i : i + 1] - means).square() / 2
            log_odds = (weights * precisions.sqrt()).log() - misfit
            self.log_densities[:, i] = log_odds.logsumexp(1)
            odds = running_sum(log_odds.softmax(1))
            chosen = (odds <= draws[:, i : i + 1] * odds[:, -1:]).sum(1, keepdim=True)
            chosen = chosen.clamp(max=odds.shape[1] - 1)
            slot = torch.where(chosen < self.slots, chosen, free)
            self.means.scatter_(1, slot, means.gather(1, chosen))
            self.precisions.scatter_(1, slot, precisions.gather(1, chosen))
            self.counts.scatter_add_(1, slot, one)
            label.copy_(slot)
        self.log_densities -= ((count - 1 + self.concentration) * math.sqrt(2 * math.pi)).log()

    def _draw_components(self) -> None:
        variances = 1 / (1 / self.spread + self.counts * self.precisions)
        pulls = self.centre / self.spread + self.precisions * self._totals(self.values)
        self.means = self._normal(variances * pulls, variances)
        scatter = self._totals((self.values - self.means.gather(1, self.labels)).square())
        shapes, rates = (STRENGTH + self.counts) / 2, (STRENGTH * self.scale + scatter) / 2
        self.precisions = self._gamma(shapes, rates)

    def _draw_hyperparameters(self) -> None:
        def total(amounts: Tensor | float) -> Tensor:
            return ((self.counts > 0) * amounts).sum(1, keepdim=True).to(self.values.dtype)

        used, count = total(1.0), self.values.shape[-1]
        variance = 1 / (1 + used / self.spread)
        self.centre = self._normal(variance * total(self.means) / self.spread, variance)
        scatter = SPREAD_STRENGTH + total((self.means - self.centre).square())
        self.spread = 1 / self._gamma((SPREAD_STRENGTH + used) / 2, scatter / 2)
        rate = STRENGTH * (1 / self.noise + total(self.precisions)) / 2
        self.scale = self._gamma(STRENGTH * (1 + used) / 2, rate)
        # α by way of a Beta(α + 1, n) variable, as in Escobar and West (1995).
        one = torch.ones_like(used)
        first, second = self._gamma(self.concentration + 1, one), self._gamma(count, one)
        rate = 1 / self.features - torch.log(first / (first + second))
        extra = self._uniform(rate) < used / (used + count * rate)
        self.concentration = self._gamma(used + extra, rate)


@torch.no_grad()
def fit_gibbs(
    values: Tensor,
    noise: Tensor,
    sweeps: int,
    generator: torch.Generator | None,
    on_sweep: Callable[[int], object] = lambda _: None,
) -> Fit:
    """Average over the sweeps after the first quarter. `on_sweep` is told how many values moved."""
    chains = Chains(values, noise, generator)
    log_inverses = torch.full_like(values, -math.inf)
    within, predicted = torch.zeros_like(noise), torch.zeros_like(values)
    kept = sweeps - sweeps // 4
    for remaining in range(sweeps, 0, -1):
        chains.sweep()
        on_sweep(values.numel())
        if remaining > kept:
            continue
        means, precisions = (x.gather(1, chains.labels) for x in (chains.means, chains.precisions))
        # A value's density given the others is the harmonic mean of those given each state.
        log_inverses = torch.logaddexp(log_inverses, -chains.log_densities)
        within += precisions.reciprocal().mean(1, keepdim=True) / kept
        predicted += means / kept
    return Fit(math.log(kept) - log_inverses.mean(1, keepdim=True), within, predicted)
