import numpy as np
import pytest
import pywt
import skimage.restoration
import torch

import torchdenoise as td
from tests.support import benchmark_image, close, noisy, through_pywt


def sure(band, sigma):
    def risk(t):
        return np.sum(np.minimum(np.abs(band), t) ** 2 + 2 * sigma**2 * (np.abs(band) > t))

    return min([0, *np.abs(band).ravel()], key=risk)


THRESHOLDS = {
    "bayes": lambda band, sigma: sigma**2 / np.sqrt(max(np.mean(band**2) - sigma**2, 1e-30)),
    "universal": lambda band, sigma: sigma * np.sqrt(2 * np.log(40 * 45)),
    "sure": sure,
    1.5: lambda band, sigma: 1.5 * sigma,
}


@pytest.mark.parametrize("mode", ["soft", "hard", "garrote"])
@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_threshold_equals_a_loop_over_bands(threshold, mode, both_forms):
    x = noisy(40, 45, dtype=torch.float64)
    nudge = 1 + 1e-12  # SURE picks a coefficient's magnitude, and that coefficient is removed.

    def rule(bands, _):
        return [pywt.threshold(b, nudge * THRESHOLDS[threshold](b, 0.1), mode) for b in bands]

    result = td.WaveletThreshold(threshold, mode, wavelet="db2", levels=3)(x, 0.1)
    close(result, through_pywt(x, "db2", 3, rule), 1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("bayes", "BayesShrink"), ("universal", "VisuShrink")]
)
def test_threshold_equals_scikit_image(ours, theirs):
    x = noisy(128, 128)
    expected = skimage.restoration.denoise_wavelet(
        x.numpy(), 0.1, wavelet="db4", wavelet_levels=4, method=theirs
    )
    close(td.WaveletThreshold(ours, wavelet="db4", levels=4)(x, 0.1), expected)


def test_a_biorthogonal_band_is_thresholded_for_its_own_noise():
    x = torch.randn(64, 64, dtype=torch.float64)
    low, high = (np.linalg.norm(taps) for taps in pywt.Wavelet("bior3.1").filter_bank[:2])

    def rule(bands, _):
        return map(pywt.threshold, bands, [low * high, low * high, high * high])

    result = td.WaveletThreshold(1, wavelet="bior3.1", levels=1)(x, 1)
    close(result, through_pywt(x, "bior3.1", 1, rule), 1e-6)


@pytest.mark.parametrize("levels", [1, 2])
def test_median_deviation_equals_a_loop_over_bands(levels, both_forms):
    x = noisy(40, 45, dtype=torch.float64)

    def rule(bands, _):
        threshold = np.mean([np.median(np.abs(b - np.median(b))) for b in bands])
        return [pywt.threshold(b, threshold) for b in bands]

    result = td.MedianDeviationThreshold(wavelet="bior1.3", levels=levels)(x)
    close(result, through_pywt(x, "bior1.3", levels, rule), 1e-10)


def test_median_deviation_on_clean_lena():
    lena = benchmark_image("classic/lena256.png")
    result = td.MedianDeviationThreshold(wavelet="bior1.3", levels=1)(lena)
    assert td.psnr(result, lena, 255) == pytest.approx(41.65, abs=0.15)
