import numpy as np
import pytest
import scipy.stats
import torch

import torchdenoise as td
from tests.support import close, photograph
from torchdenoise.preprocess.rician import correct_rician_bias, rician_sigma, rician_variance


def magnitude(clean, sigma):
    return (clean + sigma * 2**0.5 * torch.randn(clean.shape, dtype=torch.cfloat)).abs()


def test_the_moments_are_those_of_scipy():
    amplitudes = np.linspace(0, 12, 200)
    mean, variance = map(torch.tensor, scipy.stats.rice.stats(amplitudes, scale=3, moments="mv"))
    sigma = torch.tensor(3.0)
    close(rician_variance(mean, sigma), variance, 0.03)
    corrected = correct_rician_bias(mean, sigma) / 3
    close(corrected[amplitudes > 0.75], amplitudes[amplitudes > 0.75], 0.003)
    assert corrected[0] < 0.002 and (corrected.diff() >= 0).all()


@pytest.mark.parametrize("background", [0.0, 0.2, 0.6])
def test_sigma_is_found_with_and_without_air(background):
    clean = torch.full((1, 1, 128, 128), background)
    clean[..., 24:104, 24:104] = 1
    x = magnitude(clean, 0.1)
    x[..., :20, :20] = 0
    close(rician_sigma(x).squeeze(), 0.1, 0.007)


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_air_and_dark_tissue_lose_their_bias(sigma):
    clean = torch.zeros(128, 128)
    clean[16:64, 16:112], clean[64:112, 16:112] = 0.15, 0.3 + photograph(48, 96) / 2
    x = magnitude(clean, 0.1)
    composed = td.VarianceStabilized(td.MixedPriorBayes(), noise="rician")
    for result in (td.denoise(x, sigma, noise="rician"), composed(x, sigma)):
        assert result[clean == 0].mean() < 0.03 and result.min() >= 0  # The input has 0.125.
        close(result[24:56, 24:104].mean(), 0.15, 0.01)  # The input has 0.187.
