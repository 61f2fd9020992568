import math
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats
from sympy.utilities.iterables import multiset_partitions

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.denoisers.mixture.gibbs import Chains, fit_gibbs
from torchdenoise.denoisers.mixture.variational import fit_variational

each_noise_source = pytest.mark.parametrize(
    "noise_from", ["within", pytest.param("predictive", marks=pytest.mark.thorough)]
)


def exact_posterior(values, noise):
    """The probability of every partition, by quadrature over α, M, S and each V. B is 1."""
    nodes = (np.arange(60) + 0.5) / 60
    alpha = stats.expon.ppf((np.arange(4000) + 0.5) / 4000, scale=1 + np.ptp(values))
    centre = stats.norm.ppf(nodes)[:, None, None]
    scale = stats.gamma.ppf(nodes, 12.5, scale=noise / 12.5)[:, None]
    variance = scale / stats.gamma.ppf(nodes, 12.5, scale=1 / 12.5)

    def evidence(members):
        x, n = values[members], len(members)
        scatter = np.exp(-n * x.var() / (2 * variance)) / (2 * np.pi * variance) ** ((n - 1) / 2)
        return (
            scatter / n**0.5 * stats.norm.pdf(x.mean(), centre, (1 + variance / n) ** 0.5)
        ).mean(-1)

    posterior = {}
    for blocks in multiset_partitions(list(range(len(values)))):
        rising = math.prod(alpha + i for i in range(len(values)))
        prior = (alpha ** len(blocks) / rising).mean() * math.prod(
            math.gamma(len(b)) for b in blocks
        )
        posterior[frozenset(map(tuple, blocks))] = prior * math.prod(map(evidence, blocks)).mean()
    return {key: value / sum(posterior.values()) for key, value in posterior.items()}


def test_gibbs_samples_the_exactly_enumerated_posterior():
    values = np.array([-1.3, -0.9, 0.1, 0.5, 1.6])
    chains = Chains(torch.tensor(values).repeat(1000, 1), torch.full((1000, 1), 0.2).double(), None)
    seen = Counter()
    for sweep in range(90):
        chains.sweep()
        if sweep >= 30:
            seen.update(map(tuple, chains.labels.tolist()))
    sampled = Counter()
    for labels, count in seen.items():
        blocks = (tuple(i for i in range(5) if labels[i] == label) for label in labels)
        sampled[frozenset(blocks)] += count / seen.total()
    exact = exact_posterior(values, 0.2)
    assert sum(abs(sampled[key] - share) for key, share in exact.items()) / 2 < 0.02


@pytest.mark.parametrize(
    "infer", [lambda *data: fit_gibbs(*data, 40, None), lambda *data: fit_variational(*data, 10)]
)
@pytest.mark.parametrize("centres", [[-0.95, 0.95], [-1.2, 0.0, 1.2]])
def test_a_known_mixture_is_recovered(infer, centres):
    centres = torch.tensor(centres)
    truth = centres[torch.randint(len(centres), (16, 90))]
    values = truth + 0.2 * torch.randn(16, 90)
    fit = infer(values, torch.full((16, 1), 0.06))  # The prior is 1.5 times the true variance.
    density = (
        torch.exp(-((values[..., None] - centres) ** 2) / 0.08) / (0.08 * math.pi) ** 0.5
    ).mean(-1)
    assert fit.within.mean() == pytest.approx(0.04, rel=0.2)
    assert (fit.predicted - truth).abs().mean() < 0.06
    assert fit.score.mean() == pytest.approx(density.log().mean().item(), abs=0.1)


@each_noise_source
def test_variational_agrees_with_gibbs_on_a_crop(noise_from, capsys):
    x = td.add_noise(photograph()[40:53, 50:63], 0.03, "gaussian-uniform", seed=0)
    options = {"noise_from": noise_from, "length": 11, "stride": 2}
    gibbs = td.DirichletAdaptiveFilter(inference="gibbs", iterations=40, generator=0, **options)
    sampled, fitted = gibbs(x, 0.06), td.DirichletAdaptiveFilter(**options)(x, 0.06)
    assert (sampled - fitted).norm() < 0.25 * (sampled - x).norm()
    assert "40 sweeps over" in capsys.readouterr().err


def test_gibbs_is_reproducible_with_a_generator():
    x = torch.rand(4, 4)

    def run(seed):
        generator = torch.Generator().manual_seed(seed)
        options = {"length": 3, "inference": "gibbs", "iterations": 4, "generator": generator}
        return td.DirichletAdaptiveFilter(3, **options)(x, 0.1)

    assert torch.equal(run(1), run(1)) and not torch.equal(run(1), run(2))


def test_chunks_and_tiles_do_not_change_the_result(monkeypatch):
    x = td.add_noise(photograph(70, 61), 0.05, seed=0)
    whole = td.DirichletAdaptiveFilter()(x)
    monkeypatch.setattr("torchdenoise.denoisers.dirichlet._CHUNK", 2000)
    monkeypatch.setattr("torchdenoise.denoisers.dirichlet._TILE", 24)
    close(td.DirichletAdaptiveFilter()(x), whole)


def test_beats_the_papers_baselines():
    clean = photograph()
    x = td.add_noise(clean, 0.02, "gaussian-uniform", seed=0)
    baselines = x, td.MedianFilter(5)(x), td.LocalWiener(5)(x, x.std())
    ours = td.psnr(td.DirichletAdaptiveFilter()(x), clean)
    assert all(ours > td.psnr(baseline, clean) + 1 for baseline in baselines)


@each_noise_source
def test_the_strip_is_chosen_and_applied_as_in_the_paper(noise_from):
    """Follow section 3.2 pixel by pixel. The mixture fits are tested above."""
    x = photograph()[36:54, 44:62].double()
    x[:, :7] = 0.5  # Here noise dominates both strips.
    x, sigma = td.add_noise(x, 0.03, seed=0).numpy(), 0.03
    padded = np.pad(x, 4, "symmetric")

    def fitted(values):
        values = values.ravel()
        standard, prior = (values - values.mean()) / values.std(), sigma**2 / values.var()
        fit = fit_variational(torch.tensor(standard)[None], torch.tensor([[max(prior, 1e-3)]]), 10)
        lpml = fit.score.item() - np.log(values.std())
        return lpml, fit.within.item() * values.var(), fit.predicted[0].numpy() * values.std()

    expected, branches = x.copy(), Counter()
    for i, j in np.ndindex(x.shape):
        around = padded[i : i + 9, j : j + 9]
        strips, window = (around[:, 3:6], around[3:6]), around[3:6, 3:6]
        noise_is_high = max(strip.var() for strip in strips) < 2 * sigma**2
        branches[noise_is_high] += 1
        pick = min if noise_is_high else max
        _, within, predicted = pick(map(fitted, strips), key=lambda fit: fit[0])
        noise, values = within, window.ravel()
        if noise_from == "predictive":
            noise, values = predicted.var(), fitted(window)[2]
        offset = values[4] - values.mean()
        expected[i, j] = window.mean() + offset * (1 - min(1, 1.5 * noise / values.var()))
    assert min(branches[True], branches[False]) > 30
    module = td.DirichletAdaptiveFilter(3, length=9, stride=1, gain=1.5, noise_from=noise_from)
    close(module(torch.tensor(x), sigma), expected, 1e-8)
