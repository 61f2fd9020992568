import pickle
from functools import partial

import numpy as np
import pytest
import pywt
import skimage.data
import torch
from PIL import Image, ImageDraw

import torchdenoise as td
from tests.support import close, noisy, photograph
from torchdenoise.noise.clipping import unclipped
from torchdenoise.noise.toning import untoned

RAMP = torch.linspace(0, 1, 256).expand(256, 256)


def test_each_kind_of_image_comes_back_as_that_kind():
    pixels = (noisy(3, 40, 40).clamp(0, 1) * 255).byte()
    expected, array = td.denoise(pixels).movedim(0, -1).numpy(), pixels.movedim(0, -1).numpy()
    assert not np.array_equal(expected, array)
    assert np.array_equal(td.denoise(array, channel_axis=-1), expected)
    assert np.array_equal(td.denoise(Image.fromarray(array)), expected)
    noise_map = np.full(array.shape, 20.0)
    close(
        torch.tensor(td.denoise(array, noise_map, channel_axis=-1)),
        td.denoise(array, 20, channel_axis=-1),
        1,
    )
    turned = array.astype(">u2")[::-1, :, 0]
    assert td.denoise(turned).dtype == turned.dtype
    assert np.array_equal(td.denoise(array, strength=0, channel_axis=2), array)


def test_bad_input_is_named():
    for image, options, message in [
        (np.zeros((16, 16, 3)), {}, "channel_axis=-1"),
        (np.zeros((16, 16)), {"channel_axis": -1}, "channel_axis"),
        ("photo.png", {}, "got str"),
        (np.zeros((16, 16)), {"strength": -1}, "strength"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            td.denoise(image, **options)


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
def test_correlated_noise_yields_to_the_profile(make):
    clean = td.psf.blur(photograph(256, 256), td.psf.gaussian(1.5)).expand(3, -1, -1)
    x = td.add_noise(clean, 0.02, "correlated", width=0.8, seed=0)
    result = make()(x, td.AutoDenoiser().noise_profile(x))
    assert td.psnr(result, clean) > td.psnr(td.MixedPriorBayes()(x), clean) + 2


def test_a_profile_that_does_not_fit_is_refused():
    profile = td.AutoDenoiser().noise_profile(noisy(3, 32, 32))
    with pytest.raises(ValueError, match="3 channel"):
        td.MixedPriorBayes()(noisy(32, 32), profile)
    with pytest.raises(TypeError, match="LocalWiener cannot use"):
        td.LocalWiener()(noisy(3, 32, 32), profile)


@pytest.mark.parametrize("name", ["camera", "ascent"])
def test_no_harm_to_clean_images_and_little_lost_on_white_noise(name):
    clean = photograph(256, 256, name)
    assert td.psnr(td.denoise(clean), clean) > 40
    x = td.add_noise(clean, 0.08, seed=0)
    assert td.psnr(td.denoise(x), clean) > td.psnr(td.denoise(x, 0.08), clean) - 0.2


@pytest.mark.filterwarnings("error")
def test_slips_of_scale_and_rounding_draw_warnings_and_sound_calls_none():
    clean = photograph(96, 96)
    with pytest.warns(UserWarning, match="sigma is 25.*give 0.098"):
        td.denoise(clean, 25)
    with pytest.warns(UserWarning, match="as floats"):
        td.denoise(torch.poisson(clean / 2).short())
    for level in (0, 1, 10):
        td.denoise(td.add_noise((clean * 255).byte(), level), level or None)
        td.denoise(td.add_noise(torch.full((64, 64), 128, dtype=torch.uint8), level))


def test_denoise_leaves_random_numbers_alone_and_reads_no_file_twice(monkeypatch):
    x = noisy(3, 16, 16)
    expected, state = td.denoise(x), torch.get_rng_state()
    for name in ("torch.set_rng_state", "torch.random.set_rng_state", "pathlib.Path.read_bytes"):
        monkeypatch.setattr(name, None)
    assert torch.equal(td.denoise(x), expected) and torch.equal(torch.get_rng_state(), state)


def test_modules_do_not_share_their_parameters():
    first, x = td.LearnedShrinkage(), noisy(16, 16)
    expected = first(x)
    for values in first.luminance.buffers():
        values.zero_()
    assert torch.equal(td.LearnedShrinkage()(x), expected)


def test_the_profile_follows_orientation_and_place():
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
    turned = profile._replace(orientation=profile.orientation[..., [1, 0, 2]])
    assert td.psnr(make()(x, profile), clean) > td.psnr(make()(x, turned), clean) + 0.5


def test_a_place_map_is_stretched_as_by_bilinear_interpolation():
    ones, place = torch.ones(1, 1, 1, 1), torch.rand(1, 1, 3, 5)
    profile = td.NoiseProfile(torch.ones(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False)
    expected = torch.nn.functional.interpolate(place, (31, 40), mode="bilinear")
    close(profile._replace(place=place).sigma_map(torch.rand(1, 1, 31, 40)), expected)


def test_unclipping_inverts_the_mean_of_a_clipped_gaussian():
    truth = torch.linspace(0, 1, 41).expand(1, 1, 9, 41)
    draws = (truth + 0.15 * torch.randn(20000, 1, 1, 41)).clamp(0, 1)
    means, ones = draws.mean(0, keepdim=True), torch.ones(1, 1, 1, 1)
    flat = torch.ones(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False, None
    profile = td.NoiseProfile(*flat, draws.std(0, keepdim=True), torch.tensor([[[0.0, 1.0]]]))
    assert (means - truth).abs().max() > 0.05
    close(unclipped(means, profile.pixel_variance(means), profile), truth, 0.008)


def test_clipped_noise_leaves_no_grey_veil_and_photons_are_all_kept():
    clean = (photograph(192, 192) * 1.6 - 0.3).clamp(0, 1)
    x = td.add_noise(clean, 0.2, seed=0).clamp(0, 1)
    assert td.denoise(x)[clean == 0].mean() < 0.6 * x[clean == 0].mean()
    counts = torch.poisson(3 * clean)
    close(td.denoise(counts).sum() / counts.sum(), 1, 0.01)


def test_clean_text_drawings_and_cloth_are_left_alone():
    rows, columns = torch.meshgrid(*[torch.arange(192.0)] * 2, indexing="ij")
    cloth = 0.5 + 0.1 * torch.sin(1.3 * rows + 0.2 * columns) * torch.cos(0.9 * columns)
    page = Image.new("L", (192, 192), 255)
    ImageDraw.Draw(page).text((2, 2), "Sphinx of black quartz, judge my vow\n" * 14, 0)
    phantom = torch.tensor(skimage.data.shepp_logan_phantom()).float()
    for clean in (cloth, torch.tensor(np.array(page)) / 255, phantom):
        assert td.psnr(td.denoise(clean), clean) > 45


@pytest.mark.parametrize("sigma", [1e-19, 1e-14, 1e-10])
def test_a_vanishing_sigma_changes_nothing(sigma):
    x = noisy(3, 24, 24)
    close(td.LearnedShrinkage()(x, sigma), x)


def test_the_estimator_is_in_no_state_and_no_pickle():
    module = td.AutoDenoiser()
    assert not [key for key in module.state_dict() if "estimator" in key]
    assert b"Estimator" not in pickle.dumps(module)
    assert pickle.loads(b"ctorchdenoise.auto\ndenoise\n.") is td.denoise


def test_the_median_is_found_under_a_tone_curve():
    light = 0.2 + 0.06 * torch.randn(1, 1, 200, 200)
    x, truth = light.clamp(min=0) ** (1 / 2.2), 0.2 ** (1 / 2.2)
    ones, means = torch.ones(1, 1, 1, 1), x.mean().expand_as(x)
    profile = td.NoiseProfile(x.std().expand(1, 1, 4), torch.ones(1, 1, 2), 0 * ones, ones, False)
    variance = profile.pixel_variance(means)
    found = untoned(means, x, variance, profile._replace(toning=ones[0, 0])).mean()
    assert abs(found - truth) < 0.2 * abs(x.mean() - truth)
    assert untoned(means, x, variance, profile) is means


def test_a_dim_photograph_keeps_its_brightness():
    clean = 0.15 + 0.5 * td.psf.blur(photograph(192, 192), td.psf.gaussian(2)).expand(3, -1, -1)
    sites = torch.tensor([[0, 1], [1, 2]]).repeat(96, 96) == torch.arange(3)[:, None, None]
    raw = sites * (clean**2.2 + torch.randn(192, 192) * (0.015 * clean**2.2).sqrt())
    tent = [[1, 2, 1], [2, 4, 2], [1, 2, 1]]
    x = (td.psf.blur(raw, tent) / td.psf.blur(sites.float(), tent)).clamp(0, 1) ** (1 / 2.2)
    x = (255 * x).round() / 255
    assert abs((td.denoise(x) - clean).mean()) < 0.4 * abs((x - clean).mean())


@pytest.mark.parametrize("name", ["gravel", "grass", "brick"])
def test_a_frame_full_of_natural_texture_is_left_alone(name):
    whole = torch.tensor(getattr(skimage.data, name)()) / 255
    for clean in (whole[:256, :256], torch.nn.functional.avg_pool2d(whole[None], 2)):
        assert td.psnr(td.denoise(clean), clean) > 40


def test_blown_highlights_and_a_black_frame_do_not_hide_the_noise():
    clean = 1.8 * photograph(192, 192).expand(3, -1, -1)
    x, clean = (v.clamp(0, 1) for v in (td.add_noise(clean, 0.06, seed=0), clean))
    x[:, :40] = clean[:, :40] = 0
    assert td.psnr(td.denoise(x), clean) > td.psnr(x, clean) + 6


def test_soft_print_and_sand_in_the_sun_are_left_alone():
    page = Image.new("L", (160, 160), 230)
    ImageDraw.Draw(page).text((-9, -4), "Sphinx of black quartz, judge my vow\n" * 20, 0, spacing=0)
    specks = (torch.rand(256, 256) < 0.1) * torch.randn(256, 256).abs()
    sand = td.psf.blur(140 + 12 * torch.randn(256, 256) - 50 * specks, td.psf.gaussian(0.45))
    for clean in (td.psf.blur(torch.tensor(np.array(page)), td.psf.gaussian(1.5)), sand):
        assert td.psnr(td.denoise(clean), clean, 255) > 45
