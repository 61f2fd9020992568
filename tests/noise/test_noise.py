import pytest
import skimage.metrics
import skimage.restoration
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph


@pytest.mark.parametrize("size", [(128, 128), (97, 201)])
@pytest.mark.parametrize("sigma", [0.01, 0.2])
def test_estimate_agrees_with_scikit_image(size, sigma, both_forms):
    x = noisy(3, *size, sigma=sigma)
    expected = skimage.restoration.estimate_sigma(x.numpy(), channel_axis=0)
    close(td.estimate_sigma(x).flatten() / torch.tensor(expected), [1, 1, 1], 1e-3)


@pytest.mark.parametrize("constant", [0.0, 0.73, 1.0])
def test_estimate_ignores_saturated_and_masked_regions(constant, both_forms):
    x = 0.5 + 0.1 * torch.randn(256, 256)
    x[:, 101:] = constant
    assert td.estimate_sigma(x).item() == pytest.approx(0.1, rel=0.04)


def test_estimate_shapes_and_thin_images():
    assert td.estimate_sigma(torch.rand(2, 5, 3, 8, 8)).shape == (2, 5, 3, 1, 1)
    assert td.estimate_sigma(torch.rand(0, 3, 8, 8)).shape == (0, 3, 1, 1)
    for shape in [(1, 9000), (9000, 1)]:
        assert td.estimate_sigma(torch.randn(shape)).item() == pytest.approx(1, rel=0.05)
    assert td.estimate_sigma(torch.ones(1, 1)) == 0


def test_grey_stored_as_rgb_is_denoised_like_grey():
    x = noisy(1, 64, 64)
    close(td.WaveletThreshold()(x.expand(3, -1, -1))[:1], td.WaveletThreshold()(x))


@pytest.mark.parametrize(
    ("options", "deviation"),
    [
        ({}, 0.1),
        ({"kind": "gaussian-uniform"}, 0.2),
        ({"kind": "poisson-gaussian", "gain": 0.06}, 0.2),
        ({"kind": "correlated", "width": 1.5}, 0.1),
    ],
)
def test_noise_has_the_stated_moments_and_follows_its_seed(options, deviation):
    x = torch.full((512, 512), 0.5)
    result = td.add_noise(x, 0.1, seed=1, **options)
    assert result.mean() == pytest.approx(0.5, abs=0.003)
    assert result.std() == pytest.approx(deviation, rel=0.02)
    assert torch.equal(
        result, td.add_noise(x, 0.1, seed=torch.Generator().manual_seed(1), **options)
    )
    assert not torch.equal(result, td.add_noise(x, 0.1, seed=2, **options))


def test_correlated_noise_has_a_gaussian_autocorrelation():
    noise = td.add_noise(torch.zeros(512, 512), 1, "correlated", width=1, seed=0)
    assert (noise[:, 2:] * noise[:, :-2]).mean() == pytest.approx(torch.e**-1, abs=0.02)


def test_impulses_take_the_extremes_of_their_image():
    x = torch.rand(300, 300) * 7
    result = td.add_noise(x, kind="impulse", amount=0.2, seed=0)
    fractions = [(result == value).float().mean() for value in (x.min(), x.max(), x)]
    close(torch.stack(fractions), [0.1, 0.1, 0.8], 0.01)


def test_noise_per_image_and_on_integers():
    result = td.add_noise(torch.full((2, 1, 200, 200), 250, dtype=torch.uint8), [0, 20], seed=0)
    assert result.dtype == torch.uint8 and (result[0] == 250).all() and result[1].min() > 100


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "sigma"),
        ({"kind": "pink"}, "kind"),
        ({"kind": "impulse"}, "amount"),
        ({"kind": "impulse", "amount": 5}, "amount"),
        ({"sigma": 1, "gain": 1}, "gain"),
    ],
)
def test_errors_name_the_invalid_noise_argument(options, named):
    with pytest.raises(ValueError, match=named):
        td.add_noise(torch.rand(8, 8), **options)


def test_psnr_is_per_image_and_equals_scikit_image():
    clean = photograph().expand(2, 3, -1, -1)
    x = td.add_noise(clean, [0.05, 0.2], seed=0).clamp(0, 1)
    for a, b in [(x, clean), ((x * 255).byte(), (clean * 255).byte())]:
        expected = [
            skimage.metrics.peak_signal_noise_ratio(b[i].numpy(), a[i].numpy()) for i in (0, 1)
        ]
        close(td.psnr(a, b), expected, 1e-3)
    with pytest.raises(ValueError, match="same shape"):
        td.psnr(x, clean[0])
    with pytest.raises(ValueError, match="data_range"):
        td.psnr(x.int(), clean.int())
