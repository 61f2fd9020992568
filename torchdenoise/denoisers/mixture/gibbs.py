"""The Gibbs sampler of Woo and Kim (2018): algorithm 8 of Neal (2000), one chain per set."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.statistics import running_sum
from .model import SPREAD_STRENGTH, STRENGTH, Fit, feature_count

_AUXILIARIES = 3
_MAX_COMPONENTS = 48  # The limit per chain. Image strips use fewer than half of these.


class Chains:
    """The state of one chain for each row of standardised `(sets, n)` values."""

    def __init__(self, values: Tensor, noise: Tensor, generator: torch.Generator | None) -> None:
        self.values, self.noise, self.generator = values, noise, generator
        self.features = feature_count(values)
        self.slots = min(values.shape[-1], _MAX_COMPONENTS)
        self.centre, self.mean_variance = torch.zeros_like(noise), torch.ones_like(noise)  # M and B
        self.scale, self.concentration = noise, self.features  # S and α
        # Start with a component for each rounded value.
        self.labels = (values - values.amin(-1, keepdim=True)).long().clamp(0, self.slots - 1)
        self.counts = self._sum_by_label(torch.ones_like(values))
        self.log_densities = torch.empty_like(values)  # Conditional on the rest of the state.
        self.precisions = (1 / noise).repeat(1, self.slots)
        self._draw_components()

    def sweep(self) -> None:
        self._draw_labels()
        self._draw_components()
        self._draw_hyperparameters()

    def _sum_by_label(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(len(terms), self.slots).scatter_add_(1, self.labels, terms)

    def _normal(self, mean: Tensor, variance: Tensor) -> Tensor:
        return torch.normal(mean, variance.sqrt(), generator=self.generator)

    def _gamma(self, shape: Tensor | float, rate: Tensor) -> Tensor:
        return torch._standard_gamma(shape + torch.zeros_like(rate), self.generator) / rate

    def _uniform(self, like: Tensor) -> Tensor:
        return like.new_empty(like.shape).uniform_(generator=self.generator)

    def _draw_labels(self) -> None:
        sets, count = self.values.shape
        shape = count, sets, _AUXILIARIES
        aux_means = self._normal(self.centre.expand(shape), self.mean_variance.expand(shape))
        aux_precisions = self._gamma(STRENGTH / 2, (STRENGTH * self.scale / 2).expand(shape))
        draws = self._uniform(self.values)
        one = torch.ones_like(self.noise)
        for i in range(count):
            label = self.labels[:, i : i + 1]
            self.counts.scatter_add_(1, label, -one)
            # The only member of a component keeps it as the first auxiliary component.
            singleton = self.counts.gather(1, label) == 0
            for aux, current in ((aux_means, self.means), (aux_precisions, self.precisions)):
                aux[i, :, :1] = torch.where(singleton, current.gather(1, label), aux[i, :, :1])
            min_count, free = self.counts.min(1, keepdim=True)
            aux_weight = (min_count == 0) * self.concentration / _AUXILIARIES
            weights = torch.cat([self.counts, aux_weight.expand(-1, _AUXILIARIES)], 1)
            means = torch.cat([self.means, aux_means[i]], 1)
            precisions = torch.cat([self.precisions, aux_precisions[i]], 1)
            exponent = precisions * (self.values[:, i : i + 1] - means).square() / 2
            log_weights = (weights * precisions.sqrt()).log() - exponent
            self.log_densities[:, i] = log_weights.logsumexp(1)
            cdf = running_sum(log_weights.softmax(1))
            chosen = (cdf <= draws[:, i : i + 1] * cdf[:, -1:]).sum(1, keepdim=True)
            chosen = chosen.clamp(max=cdf.shape[1] - 1)
            slot = torch.where(chosen < self.slots, chosen, free)
            self.means.scatter_(1, slot, means.gather(1, chosen))
            self.precisions.scatter_(1, slot, precisions.gather(1, chosen))
            self.counts.scatter_add_(1, slot, one)
            label.copy_(slot)
        self.log_densities -= ((count - 1 + self.concentration) * math.sqrt(2 * math.pi)).log()

    def _draw_components(self) -> None:
        variances = 1 / (1 / self.mean_variance + self.counts * self.precisions)
        sums = self._sum_by_label(self.values)
        weighted_sums = self.centre / self.mean_variance + self.precisions * sums
        self.means = self._normal(variances * weighted_sums, variances)
        scatter = self._sum_by_label((self.values - self.means.gather(1, self.labels)).square())
        shapes, rates = (STRENGTH + self.counts) / 2, (STRENGTH * self.scale + scatter) / 2
        self.precisions = self._gamma(shapes, rates)

    def _draw_hyperparameters(self) -> None:
        def total(terms: Tensor | float) -> Tensor:
            return ((self.counts > 0) * terms).sum(1, keepdim=True).to(self.values.dtype)

        used, count = total(1.0), self.values.shape[-1]
        variance = 1 / (1 + used / self.mean_variance)
        self.centre = self._normal(variance * total(self.means) / self.mean_variance, variance)
        scatter = SPREAD_STRENGTH + total((self.means - self.centre).square())
        self.mean_variance = 1 / self._gamma((SPREAD_STRENGTH + used) / 2, scatter / 2)
        rate = STRENGTH * (1 / self.noise + total(self.precisions)) / 2
        self.scale = self._gamma(STRENGTH * (1 + used) / 2, rate)
        # Sample α through an auxiliary Beta(α + 1, n) variable, as in Escobar and West (1995).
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
    """Average the sweeps after a 25% burn-in. `on_sweep` gets the number of values sampled."""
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
        # The leave-one-out density is the harmonic mean of the densities over the sampled states.
        log_inverses = torch.logaddexp(log_inverses, -chains.log_densities)
        within += precisions.reciprocal().mean(1, keepdim=True) / kept
        predicted += means / kept
    return Fit(math.log(kept) - log_inverses.mean(1, keepdim=True), within, predicted)
