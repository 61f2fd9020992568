"""Total variation, non-local means and the bilateral filter, against other libraries and loops."""

import kornia
import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage import restoration

import torchdenoise as td
from tests.support import close, noisy, photograph
from torchdenoise.ops import similarity_kernel


@pytest.mark.parametrize("shape", [(19, 37), (1, 20), (20, 1), (5, 7, 18)])
def test_total_variation_equals_scikit_image(shape, both_forms):
    x = noisy(*shape, dtype=torch.float64)
    expected = restoration.denoise_tv_chambolle(x.numpy(), 0.08, eps=0, max_num_iter=13)
    module = td.TotalVariation(0.5, adaptivity=0, iterations=12, spatial_dims=len(shape))
    close(module(x, 0.16), expected, 1e-10)


def test_the_bilateral_filter_equals_kornias_away_from_the_border(both_forms):
    x = noisy(1, 1, 20, 31, dtype=torch.float64)
    expected = kornia.filters.bilateral_blur(x, 5, 0.25, (1.5, 1.5))
    result = td.BilateralFilter(5, width=1.5, threshold=2, smoothing=0)(x, 0.125)
    close(result[..., 2:-2, 2:-2], expected[..., 2:-2, 2:-2], 1e-7)


@pytest.mark.parametrize("patchwise", [False, True])
@pytest.mark.parametrize("shape", [(11, 23), (2, 3), (4, 6, 9)])
def test_non_local_means_equals_a_plain_loop(shape, patchwise, both_forms, monkeypatch):
    monkeypatch.setattr(similarity_kernel, "_BOX", {2: (4, 16), 3: (3, 4, 5)})
    x, dims = noisy(*shape, dtype=torch.float64), len(shape)
    padded, axes, total, count = np.pad(x, 4, "symmetric"), tuple(range(dims)), 0, 0
    for offset in np.ndindex(*[5] * dims):
        other = np.roll(padded, np.subtract(offset, 2), axes)
        distance = scipy.ndimage.uniform_filter((padded - other) ** 2, 3)
        weight = np.exp(-np.maximum(distance - 2 * 0.125**2, 0) / (0.75 * 0.125) ** 2)
        weight *= np.exp(-np.square(np.subtract(offset, 2)).sum() / (2 * 3**2))
        weight = scipy.ndimage.uniform_filter(weight, 3) if patchwise else weight
        total, count = total + weight * other, count + weight
    options = {"patch": 3, "h": 0.75, "allowance": 2, "width": 3, "patchwise": patchwise}
    module = td.NonLocalMeans(5, **options, spatial_dims=dims)
    close(module(x, 0.125), (total / count)[(slice(4, -4),) * dims], 1e-10)


REFERENCES = {
    td.TotalVariation: lambda x, s, k: restoration.denoise_tv_chambolle(x, 0.8 * k * s),
    td.NonLocalMeans: lambda x, s, k: restoration.denoise_nl_means(x, 5, 6, 0.7 * k * s, sigma=s),
    td.BilateralFilter: lambda x, s, k: restoration.denoise_bilateral(
        x, 7, 2 * k * s, 1.5, mode="reflect"
    ),
}


@pytest.mark.parametrize("sigma", [0.04, 0.2])
@pytest.mark.parametrize("kind", REFERENCES)
def test_defaults_with_known_sigma_beat_tuned_scikit_image(kind, sigma):
    x = td.add_noise(clean := photograph(96, 96).double(), sigma, seed=0)
    theirs = [torch.tensor(REFERENCES[kind](x.numpy(), sigma, k)) for k in (0.5, 0.7, 1, 1.4)]
    assert td.psnr(kind()(x, sigma), clean) > max(td.psnr(result, clean) for result in theirs)
