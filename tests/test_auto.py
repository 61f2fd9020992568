import pickle

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw

import torchdenoise as td
from tests.support import close, estimate_may_be_doubtful, noisy, photograph


@pytest.mark.parametrize("name", ["camera", "ascent"])
def test_no_harm_to_clean_images_and_little_lost_on_white_noise(name):
    clean = photograph(256, 256, name)
    assert td.psnr(td.denoise(clean), clean) > 40
    x = td.add_noise(clean, 0.08, seed=0)
    assert td.psnr(td.denoise(x), clean) > td.psnr(td.denoise(x, 0.08), clean) - 0.2


def test_modules_do_not_share_their_parameters():
    first, x = td.LearnedShrinkage(), noisy(16, 16)
    expected = first(x)
    for values in first.luminance.buffers():
        values.zero_()
    assert torch.equal(td.LearnedShrinkage()(x), expected)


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


@pytest.mark.parametrize("name", ["gravel", "grass", "brick"])
def test_a_frame_full_of_natural_texture_is_left_alone_or_draws_a_warning(name):
    whole = torch.tensor(getattr(skimage.data, name)()) / 255
    for clean in (whole[:256, :256], torch.nn.functional.avg_pool2d(whole[None], 2)):
        is_announced = any("may be fine texture" in text for text in td.analyze(clean).warnings)
        assert is_announced or td.psnr(td.AutoDenoiser()(clean), clean) > 40


def test_blown_highlights_and_a_black_frame_do_not_hide_the_noise():
    clean = 1.8 * photograph(192, 192).expand(3, -1, -1)
    x, clean = (v.clamp(0, 1) for v in (td.add_noise(clean, 0.06, seed=0), clean))
    x[:, :40] = clean[:, :40] = 0
    assert td.psnr(td.denoise(x), clean) > td.psnr(x, clean) + 6


@estimate_may_be_doubtful
def test_soft_print_is_left_alone():
    page = Image.new("L", (160, 160), 230)
    ImageDraw.Draw(page).text((-9, -4), "Sphinx of black quartz, judge my vow\n" * 20, 0, spacing=0)
    clean = td.psf.blur(torch.tensor(np.array(page)), td.psf.gaussian(1.5))
    assert td.psnr(td.denoise(clean), clean, 255) > 45


def unlike_channels():
    views = [photograph(96, 96), photograph(96, 96, "ascent") / 40, photograph(96, 96, "aero")]
    return td.add_noise(torch.stack(views), torch.tensor([0.05, 0.002, 0.05]).view(3, 1, 1), seed=0)


@estimate_may_be_doubtful
def test_the_module_agrees_with_the_function(both_forms):
    x = torch.stack([noisy(3, 96, 96), unlike_channels()])
    x[0, 1, 40:44, 50], x[1, :, 0, 0] = torch.nan, torch.inf
    assert [one.color for one in td.analyze(x).images] == ["rgb", "independent"]
    for color in ("auto", "rgb"):
        result, expected = td.AutoDenoiser(color=color)(x), td.denoise(x, color=color)
        torch.testing.assert_close(result, expected, atol=1e-5, rtol=0, equal_nan=True)
        assert torch.equal(result.isfinite(), x.isfinite())
    mosaics = torch.stack([x[1, :1, 2:, 2:], x[1, :1, 2:, 1:-1]]) * torch.tensor(
        [[1, 2], [2, 3]]
    ).repeat(47, 47)
    close(td.AutoDenoiser(color="mosaic")(mosaics), td.denoise(mosaics, color="mosaic"))


@pytest.mark.parametrize(
    "denoiser",
    [
        td.MixedPriorBayes(),
        td.ModifiedWiener(),
        td.DirichletAdaptiveFilter(length=9, iterations=3),
        td.CycleSpin(td.WaveletThreshold(), 2),
        td.VarianceStabilized(td.LocalWiener()),
    ],
    ids=lambda denoiser: type(denoiser).__name__,
)
def test_any_denoiser_gains_from_the_measured_noise(denoiser, tmp_path):
    clean = td.psf.blur(photograph(), td.psf.gaussian(2)).expand(3, -1, -1)
    x = td.add_noise(clean, 0.03, "correlated", width=0.7, seed=0)
    result = td.denoise(x, denoiser=denoiser)
    assert td.psnr(result, clean) > td.psnr(denoiser(x), clean) + 1
    td.save(td.AutoDenoiser(denoiser=denoiser), tmp_path / "module")
    close(td.load(tmp_path / "module")(x), result)


def test_a_local_filter_takes_a_profile_as_its_noise_map():
    x = td.add_noise(photograph(), 0.01, "poisson-gaussian", gain=0.02, seed=0)
    profile = td.AutoDenoiser().noise_profile(x)
    close(
        td.ModifiedWiener()(x, profile),
        td.ModifiedWiener()(x, profile.sigma_map(x[None, None])[0, 0]),
    )


def test_a_denoiser_from_another_library_gets_the_unit_range_and_one_sigma():
    class Foreign(torch.nn.Module):
        def forward(self, x, sigma):
            self.seen = x.min().item(), x.max().item(), sigma
            return x

    x, denoiser = 1000 * noisy(96, 96, sigma=0.05) + 500, Foreign()
    td.denoise(x, denoiser=denoiser)
    assert denoiser.seen[:2] == (0, 1)
    close(denoiser.seen[2] * (x.max() - x.min()), 50, 5)


def test_the_denoiser_can_be_assigned_and_is_checked():
    module, x = td.AutoDenoiser(faint_signal=0), noisy(32, 32)
    module.denoiser = td.LocalWiener()
    close(module(x, 0.1), td.LocalWiener()(x, 0.1))
    assert "LocalWiener" in repr(module) and "denoiser" not in repr(td.AutoDenoiser())
    with pytest.raises(ValueError, match="denoiser must have spatial_dims=3"):
        td.denoise(x[None], denoiser=td.LocalWiener(), spatial_dims=3)
