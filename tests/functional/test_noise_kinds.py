"""`denoise` on noise that is not Gaussian, found by itself or named by the user."""

import dask.array as da
import numpy as np
import pytest
import torch
from PIL import Image

import torchdenoise as td
from tests.support import (
    assert_alike,
    close,
    data_folder,
    estimate_may_be_doubtful,
    noisy,
    photograph,
)
from torchdenoise.ops.color import to_opponent

KINDS = "white", "impulse", "speckle", "rician", "stripes", "periodic"
CLEAN = 0.1 + 0.8 * photograph()
WAVE = 0.05 * torch.sin(0.9 * torch.arange(128) + 0.5 * torch.arange(128)[:, None])
DISTRIBUTIONS = {
    "laplace": lambda x: x + torch.distributions.Laplace(0, 0.07).sample(x.shape),
    "uniform": lambda x: x + 0.3 * torch.rand(x.shape) - 0.15,
    "log-speckle": lambda x: x + 0.1 * (torch.empty(x.shape).exponential_().log() + 0.577),
    "cauchy": lambda x: x + torch.empty(x.shape).cauchy_(0, 0.02),
    "salt-and-pepper": lambda x: torch.where(
        torch.rand(x.shape) < 0.05, torch.rand(x.shape).round(), x
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_any_distribution_is_removed_as_well_as_by_a_plain_method(name):
    x = DISTRIBUTIONS[name](CLEAN)
    plain = max(td.psnr(method(x), CLEAN) for method in (td.LearnedShrinkage(), td.MedianFilter()))
    assert td.psnr(td.denoise(x), CLEAN) > plain - 0.5


@estimate_may_be_doubtful
def test_the_same_grain_in_all_three_channels():
    clean = torch.stack([CLEAN, CLEAN * 0.8, CLEAN.sqrt()])
    x = clean + 0.08 * torch.randn(128, 128)
    assert td.psnr(td.denoise(x), clean) > td.psnr(x, clean) + 6


def test_detected_impulses_are_shown_and_can_be_overruled(both_forms):
    x = DISTRIBUTIONS["salt-and-pepper"](CLEAN)
    analysis = td.analyze(x)
    assert analysis.noise == "impulse" and torch.equal(td.denoise(x, strength=0), x)
    assert td.psnr(td.denoise(x, analysis.profile, noise="white"), CLEAN) < 20
    batch = torch.stack([x, noisy(128, 128)])[:, None]
    close(td.AutoDenoiser()(batch), td.denoise(batch), 1e-4)


def test_impulses_are_detected_on_white_paper_where_only_the_dark_ones_show():
    page = torch.ones(128, 128)
    page[8::12, 10:118] = page[9::12, 10:118] = 0
    x = torch.where(torch.rand(128, 128) < 0.012, torch.rand(128, 128), page)
    assert td.analyze(x).noise == "impulse" and td.analyze(page).noise != "impulse"


@pytest.mark.parametrize("photons", [0.3, 3])
def test_stars_and_single_photons_are_no_impulses(photons):
    stars = (torch.rand(128, 128) < 0.01) * torch.rand(128, 128) ** 3
    stars = td.psf.blur(stars, td.psf.gaussian(0.7))
    for x in (torch.poisson(300 * stars + photons), torch.poisson(photons * CLEAN)):
        assert td.analyze(x).noise != "impulse"


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [("stripes", 0.03 * torch.arange(128.0).square().sin()), ("periodic", WAVE)],
)
def test_a_pattern_is_suspected_and_removed_when_named(kind, pattern):
    x = td.add_noise(CLEAN, 0.015, seed=0)
    assert not td.analyze(x).warnings
    assert any(f"noise={kind!r}" in message for message in td.analyze(x + pattern).warnings)
    assert td.psnr(td.denoise(x + pattern, noise=kind), CLEAN) > td.psnr(x + pattern, CLEAN) + 6


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_chroma_strength_acts_on_colour_alone(sigma):
    x = noisy(3, 64, 64)
    results = [td.denoise(x, sigma, chroma_strength=factor) for factor in (0, 1, 3)]
    before, kept, usual, strong = [to_opponent(image[None])[0] for image in (x, *results)]
    close(kept[1:], before[1:])
    close(kept[0], usual[0], 1e-4)
    assert strong[1:].std() < usual[1:].std()


@pytest.mark.parametrize("kind", KINDS)
def test_module_tiles_dask_and_slices_agree(kind, tmp_path):
    x = (noisy(2, 1, 48, 300, sigma=0.05) + 0.03 * torch.randn(300)).abs()
    module = td.AutoDenoiser(noise=kind, denoiser=td.LocalWiener())
    expected = td.denoise(x, noise=kind, denoiser=td.LocalWiener())
    td.save(module, tmp_path / "module")
    assert_alike(td.load(tmp_path / "module")(x), expected, 0.05)
    if module.halo is not None:
        assert_alike(td.Tiled(module, 100)(x), expected, 0.05)
    inner = td.LocalWiener((1, module.denoiser.window, module.denoiser.window), spatial_dims=3)
    for options in ({"denoiser": td.LocalWiener()}, {"denoiser": inner, "spatial_dims": 3}):
        lazy = td.denoise(da.from_array(x[:, 0].numpy(), (1, 48, 100)), noise=kind, **options)
        assert_alike(torch.tensor(lazy.compute()), td.denoise(x[:, 0], noise=kind, **options), 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_keeps_the_contract(kind):
    module = td.AutoDenoiser(noise=kind, denoiser=td.LocalWiener(), learnable=True)
    for x in (torch.rand(1, 1), torch.rand(3, 2, 9), torch.zeros(20, 20), torch.rand(2, 3, 33, 20)):
        for sigma in (None, 0.1):
            result = module(x.requires_grad_(), sigma)
            assert result.shape == x.shape and result.isfinite().all()
            assert torch.autograd.grad(result.sum(), x)[0].isfinite().all()
    assert module((255 * x).byte()).dtype == torch.uint8
    assert module.to("meta")(x.to("meta")).shape == x.shape


def test_an_unknown_kind_is_named():
    with pytest.raises(ValueError, match=r"noise.*'speckle'.*'pink'"):
        td.denoise(CLEAN, noise="pink")


@pytest.mark.parametrize(
    ("name", "least"),
    [("sidd", 12.0), ("cc15", 3.53), ("polyu", 3.45), ("fmd", 8.32), ("oct", 8.02)],
)
@estimate_may_be_doubtful
def test_the_gain_on_real_pairs_does_not_fall(name, least):
    """Each bound is 0.15 dB under the gain of the shipped estimator."""
    gains, files = [], sorted((data_folder() / name).glob("*_real.*"))
    for file in (files[0], files[len(files) // 2], files[-1]):
        x, truth = [
            torch.tensor(np.atleast_3d(np.array(Image.open(path)))[:256, :256])
            .movedim(-1, 0)
            .float()
            for path in (file, file.with_name(file.name.replace("_real", "_mean")))
        ]
        gains.append(td.psnr(td.denoise(x), truth, 255) - td.psnr(x, truth, 255))
    assert np.mean(gains) > least
