import numpy as np
import pytest
import scipy.signal
import torch

import torchdenoise as td
from tests.support import benchmark_image, close, noisy, photograph
from torchdenoise.base.measurements import Measurements
from torchdenoise.denoisers.learned.bands import band_energies, shrink_bands


def test_a_stage_equals_its_formula_in_scipy(both_forms):
    y, noise, guide = torch.randn(3, 1, 1, 10, 18, dtype=torch.float64)
    analysis, synthesis = torch.randn(2, 7, 3, 3, dtype=torch.float64)
    a, k = torch.randn(2, 7, dtype=torch.float64)
    maps = torch.rand(3, 1, 7, 6, 10, dtype=torch.float64)
    energies = band_energies(y - noise, guide, analysis)

    def band(image, taps):
        return scipy.signal.correlate2d(np.pad(image[0, 0], 2, "symmetric"), taps, "valid")

    expected = scipy.signal.convolve2d(band(noise, np.ones((3, 3))), np.ones((3, 3)), "valid") / 81
    for b in range(7):
        q, d, g = (band(image, analysis[b]) for image in (y - noise, noise, guide))
        for energy, product in zip(energies, (q * q, g * g, q * g), strict=True):
            close(energy[0, b], product.reshape(6, 2, 10, 2).mean((1, 3)), 1e-10)
        ratio, weight, guide_gain = np.kron(maps[:, 0, b], np.ones((2, 2)))
        numerator = (1 + a[b].item()) * q + (1 + k[b].item()) * d - guide_gain * g
        removed = numerator / (1 + ratio + weight * q * q) - k[b].item() * d
        expected += scipy.signal.convolve2d(removed, synthesis[b], "valid") / 9
    result = shrink_bands(y - noise, noise, guide, analysis, synthesis, a, k, *maps)
    close(result[0, 0], expected, 1e-10)


def test_parameter_counts():
    count = sum(p.numel() for p in td.LearnedShrinkage(learnable="filters").parameters())
    assert count == 48_804
    assert len(list(td.LearnedShrinkage(learnable="sigma").parameters())) == 1


def test_construction_draws_no_random_numbers():
    state = torch.get_rng_state()
    td.LearnedShrinkage()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.25])
def test_beats_the_best_wavelet_rule_at_every_sigma(sigma):
    clean = photograph(name="ascent")
    x = td.add_noise(clean, sigma, seed=0)
    baseline = td.BivariateShrink(transform="swt")(x, sigma)
    assert td.psnr(td.LearnedShrinkage()(x, sigma), clean) > td.psnr(baseline, clean) + 0.5


def test_beats_bm3d_on_cameraman():
    clean = benchmark_image("set12/01.png")
    result = td.LearnedShrinkage()(td.add_noise(clean, 25, seed=0), 25).clamp(0, 255)
    assert td.psnr(result, clean, 255) > 29.45  # Dabov et al. 2007.


def test_automatic_tiling_does_not_change_the_result(monkeypatch):
    x, module = noisy(3, 24, 400).repeat(1, 1, 2), td.LearnedShrinkage()
    whole = module(x)
    monkeypatch.setattr(td.LearnedShrinkage, "_largest_tile", 150)
    assert len(module._plan(x[None], Measurements(None, "rgb"))) > 1
    close(module(x), whole)


def test_fine_tuning_adapts_it_to_other_noise():
    clean = photograph(96, 96).reshape(1, 1, 96, 96)
    x, other = (td.add_noise(clean, 0.1, "correlated", width=0.6, seed=seed) for seed in (0, 1))
    module = td.LearnedShrinkage(learnable=True)
    before = td.psnr(module(other), clean)
    td.fit(module, x, clean, steps=10, seed=0, progress=False)
    assert td.psnr(module(other), clean) > before + 1
