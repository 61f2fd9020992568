import numpy as np
import pytest
import torch
from scipy.stats import chi2

import torchdenoise as td
from tests.support import benchmark_image, close, noisy, through_pywt, windows_of


def shrink(band, sigma, window, alpha, posterior, spacing=1):
    flags = np.zeros(band.shape, bool)
    for at, values in windows_of(band, window, spacing):
        flags[at] = np.sum(values**2) / sigma**2 >= chi2.isf(alpha, window**2)
    result = np.zeros_like(band)
    pairs = zip(windows_of(band, window, spacing), windows_of(flags, window, spacing), strict=True)
    for (at, values), (_, flagged) in pairs:
        p, y = flagged.mean(), band[at]
        if p == 0:
            continue
        v = max(0, np.mean(values[flagged] ** 2) - sigma**2)
        ratio = np.sqrt(v + sigma**2) / sigma
        if posterior == "exact":
            ratio = np.exp(min(v * y**2 / (2 * sigma**2 * (v + sigma**2)), 500)) / ratio
        result[at] = p * ratio / (p * ratio + 1 - p) * v / (v + sigma**2) * y
    return result


@pytest.mark.parametrize("posterior", ["fast", "exact"])
@pytest.mark.parametrize(("alpha", "window"), [(0.05, (5, 3)), (0.37, (7, 1))])
def test_equals_a_loop_from_the_equations(posterior, alpha, window, both_forms):
    x = noisy(44, 41, dtype=torch.float64)

    def rule(bands, index):
        return [shrink(band, 0.1, window[index], alpha, posterior) for band in bands]

    module = td.MixedPriorBayes(
        alpha=alpha, window=window, posterior=posterior, wavelet="db4", levels=2
    )
    close(module(x, 0.1), through_pywt(x, "db4", 2, rule), 1e-7)


def test_critical_values_are_the_papers_and_alpha_reads_back():
    module = td.MixedPriorBayes(alpha=[0.05, 0.05, 0.1, 0.1], window=(3, 5, 3, 5), levels=4)
    close(module.settings["alpha"]()[:, 0], [16.92, 37.65, 14.68, 34.38], 0.005)
    close(module.alpha[:, 0], [0.05, 0.05, 0.1, 0.1], 1e-6)


@pytest.mark.parametrize(("name", "published"), [("lena", 31.13), ("barbara", 28.75)])
def test_matches_the_published_psnr(name, published):
    clean = benchmark_image(f"classic/{name}.png")
    module = td.MixedPriorBayes(wavelet="db4", alpha=0.05, window=(5, 5, 3))
    result = module(td.add_noise(clean, 20, seed=0), 20).clamp(0, 255)
    assert td.psnr(result, clean, 255) == pytest.approx(published, abs=0.15)
