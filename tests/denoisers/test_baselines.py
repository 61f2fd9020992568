import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph, through_pywt, windows_of
from torchdenoise.denoisers import context


def local_energy(band, window):
    return np.reshape([np.mean(values**2) for _, values in windows_of(band, window)], band.shape)


@pytest.mark.parametrize("estimator", ["ml", "map"])
def test_wavelet_wiener_equals_its_equations(estimator):
    x = noisy(40, 45, sigma=0.03, dtype=torch.float64)

    def shrink(band):
        energy = local_energy(band, 5)
        variance = np.maximum(energy - 0.02**2, 0)
        if estimator == "map":
            rate = 1 / variance.mean()
            total = 25 / (4 * rate) * (np.sqrt(1 + 8 * rate / 25 * energy) - 1)
            variance = np.maximum(total - 0.02**2, 0)
        return band * variance / (variance + 0.02**2)

    expected = through_pywt(x, "db2", 2, lambda bands, _: map(shrink, bands))
    close(td.WaveletWiener(estimator, wavelet="db2", levels=2)(x, 0.02), expected, 1e-8)


def test_bivariate_equals_its_equations():
    x, coarser = noisy(32, 32, dtype=torch.float64), [np.zeros((4, 4))] * 3

    def rule(bands, _):
        shrunk = []
        for band, parent in zip(bands, coarser, strict=True):
            size = np.hypot(band, np.kron(parent, np.ones((2, 2))))
            signal = np.sqrt(np.maximum(local_energy(band, 7) - 0.01, 1e-30))
            shrunk.append(band * np.maximum(size - 3**0.5 * 0.01 / signal, 0) / size)
        coarser[:] = bands
        return shrunk

    close(
        td.BivariateShrink(wavelet="haar", levels=2)(x, 0.1), through_pywt(x, "haar", 2, rule), 1e-8
    )


def test_context_is_the_least_squares_prediction():
    values, parents = (noisy(30, 30, dtype=torch.float64).abs() * 5 for _ in range(2))
    rows = [[*np.delete(v.ravel(), 4), parents[at]] for at, v in windows_of(values.numpy(), 3)]
    weights = np.linalg.lstsq(rows, values.flatten().numpy(), rcond=None)[0]
    level = td.Level(values[None, None, None], torch.ones(()), 900)
    level.parents = lambda: parents[None, None, None]
    stacked = context.predictors(level)
    found = context.least_squares_context(stacked, context.mean_products(stacked.flatten(-2)))
    close(found.flatten(), rows @ weights, 0.02)


def test_binning_by_context_agrees_with_the_papers_sorting():
    contexts = 0.8 + 3 * torch.rand(1, 1, 1, 40000)
    energy = (contexts * torch.randn_like(contexts)).square()
    order, position = contexts.flatten().argsort(), context.bin_position(contexts)
    sliding = scipy.ndimage.uniform_filter1d(energy.flatten()[order], 1601)
    bins = context.bin_totals(torch.stack([position, energy]))
    means = context.mean_by_context(position, bins, 40000)
    ratio = means.flatten()[order] / torch.tensor(sliding)
    assert (ratio - 1).abs().mean() < 0.06  # The sliding mean's own noise is about 0.03.


@pytest.mark.parametrize("window", [1, 3, 5, 7, 11])
def test_median_equals_scipy(window, both_forms):
    x = noisy(3, 11, 300)
    x[0, 4, 4] = 1e30
    close(td.MedianFilter(window)(x), scipy.ndimage.median_filter(x, (1, window, window)), 0)


def test_median_removes_impulses():
    clean = photograph()
    x = td.add_noise(clean, kind="impulse", amount=0.1, seed=0)
    assert td.psnr(td.MedianFilter()(x), clean) > td.psnr(x, clean) + 10


def test_sigma_filter_equals_a_loop(both_forms):
    x = noisy(20, 23, dtype=torch.float64).numpy()
    expected = [values[abs(values - x[at]) < 0.2].mean() for at, values in windows_of(x, 5)]
    close(td.SigmaFilter(threshold=2)(torch.tensor(x), 0.1).flatten(), np.array(expected), 1e-12)
