from functools import partial

import numpy as np
import pytest
import pywt
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph

RAMP = torch.linspace(0, 1, 256).expand(256, 256)


@pytest.mark.parametrize("width", [0, 0.6, 1.0])
def test_the_profile_has_the_noise_of_each_scale(width):
    noise = td.add_noise(torch.zeros(256, 256), 0.02, "correlated", width=width, seed=0)
    levels = pywt.wavedec2(noise.numpy(), "sym4", "periodization", 3)[:0:-1]
    scales = td.AutoDenoiser().noise_profile(RAMP + noise).scales[0, 0, :3]
    close(scales / torch.tensor([np.std(bands) for bands in levels]), [1, 1, 1], 0.15)


def test_the_profile_follows_brightness_and_channel():
    x = td.add_noise(RAMP, 0.01, "poisson-gaussian", gain=0.005, seed=0)
    sigma = td.AutoDenoiser().noise_profile(x).sigma_map(RAMP[None, None])
    errors = (sigma[0, 0] / (0.005 * RAMP + 0.01**2).sqrt() - 1).abs()
    assert errors[:, 64:].max() < 0.1 and errors[:, 30:].max() < 0.15
    grey_noise = RAMP + 0.03 * torch.randn(256, 256) + 0.01 * torch.randn(3, 256, 256)
    close(td.AutoDenoiser().noise_profile(grey_noise).sigma[0], [0.0529, 0.01, 0.01], 0.0025)


@pytest.mark.parametrize("make", [td.AutoDenoiser, td.MixedPriorBayes, td.WaveletThreshold])
def test_a_profile_improves_the_removal_of_correlated_noise(make):
    clean = td.psf.blur(photograph(256, 256), td.psf.gaussian(1.5)).expand(3, -1, -1)
    x = td.add_noise(clean, 0.02, "correlated", width=0.8, seed=0)
    result = make()(x, td.AutoDenoiser().noise_profile(x))
    assert td.psnr(result, clean) > td.psnr(td.MixedPriorBayes()(x), clean) + 2


def test_a_profile_of_the_wrong_shape_is_rejected():
    profile = td.AutoDenoiser().noise_profile(noisy(3, 32, 32))
    with pytest.raises(ValueError, match="3 channel"):
        td.MixedPriorBayes()(noisy(32, 32), profile)


def test_the_profile_follows_orientation_and_position():
    banded = RAMP + 0.02 * torch.randn(256, 256) + 0.02 * torch.randn(256, 1)
    lh, hl, hh = td.AutoDenoiser().noise_profile(banded).orientation[0, 0, 0]
    close(torch.stack([lh / hl, hh / hl]), [3**0.5, 1], 0.25)
    true = torch.linspace(0.01, 0.08, 256)[:, None].expand(256, 256)
    x = RAMP + true * torch.randn(256, 256)
    found = td.AutoDenoiser().noise_profile(x).sigma_map(x[None, None])[0, 0]
    assert (found / true).log().abs().mean() < 0.15


@pytest.mark.parametrize(
    "make", [td.LearnedShrinkage, td.WaveletWiener, partial(td.WaveletWiener, transform="dtcwt")]
)
def test_a_profiles_orientation_is_used(make):
    clean = photograph()
    x = td.add_noise(clean, 0.03, seed=0) + 0.03 * torch.randn(128, 1)
    profile = td.AutoDenoiser().noise_profile(x)
    swapped = profile._replace(orientation=profile.orientation[..., [1, 0, 2]])
    assert td.psnr(make()(x, profile), clean) > td.psnr(make()(x, swapped), clean) + 0.5


def test_the_position_map_is_interpolated_bilinearly():
    ones, place = torch.ones(1, 1, 1, 1), torch.rand(1, 1, 3, 5)
    profile = td.NoiseProfile(torch.ones(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False)
    expected = torch.nn.functional.interpolate(place, (31, 40), mode="bilinear")
    close(profile._replace(place=place).sigma_map(torch.rand(1, 1, 31, 40)), expected)
