"""Deblurring with JPEG artefacts, Poisson or non-uniform noise, masked pixels and tiles."""

import io

import numpy as np
import pytest
import scipy.ndimage
import skimage.restoration
import torch
from PIL import Image, ImageDraw

import torchdenoise as td
from tests.support import close, photograph

CLASSICAL = [
    td.WienerDeconvolution,
    td.ConstrainedLeastSquares,
    td.ForWaRD,
    td.VagueletteDeconvolution,
]
each_deblurrer = pytest.mark.parametrize(
    "kind", [*CLASSICAL, td.PlugAndPlayDeconvolution, td.RichardsonLucy]
)
DISK = td.psf.disk(3)


def blurred(scene, psf, sigma):
    return td.add_noise(td.psf.blur(scene, psf), sigma, seed=0)


def gain(result, y, truth):
    return float(td.psnr(result, truth, 1) - td.psnr(y, truth, 1))


def stars(count=60):
    rng, sky = np.random.default_rng(0), np.zeros((128, 128))
    sky[tuple(rng.integers(0, 128, (2, count)))] = 20 ** -rng.random(count)
    sky = scipy.ndimage.gaussian_filter(sky, 0.7)
    return torch.tensor(2000 * sky / sky.max() + 10).float()


@each_deblurrer
@pytest.mark.parametrize("sigma", [0, 2])
def test_a_jpeg_is_improved(kind, sigma):
    truth = 255 * photograph()
    pixels = blurred(truth, DISK, sigma).round().clamp(0, 255).byte()
    Image.fromarray(pixels.numpy()).save(file := io.BytesIO(), "JPEG", quality=80)
    y = torch.tensor(np.array(Image.open(file))).float()
    assert gain(kind(DISK)(y), y, truth) > 1.5


def test_blurred_text_is_not_mistaken_for_noise():
    page = Image.new("L", (160, 160), 230)
    ImageDraw.Draw(page).text((-9, -4), "Sphinx of black quartz, judge my vow\n" * 20, 0, spacing=0)
    psf = td.psf.gaussian(1.5)
    module, y = td.ForWaRD(psf), td.psf.blur(torch.tensor(np.array(page)), psf)
    assert module.noise_profile(y).scales.max() < 1.5


def test_the_stop_band_corrects_a_wrong_noise_estimate(monkeypatch):
    module, measure = td.ForWaRD(DISK), td.AutoDenoiser().estimator.profile

    for factor, low, high in ((1e-3, 0.7, 1.3), (30, 1, 2.3)):

        def wrong_profile(*arguments, factor=factor):
            profile, check = measure(*arguments)
            return profile._replace(scales=factor * profile.scales), check

        monkeypatch.setattr(module.estimator, "profile", wrong_profile)
        assert low < module.noise_profile(blurred(photograph(), DISK, 0.02)).sigma / 0.02 < high


def test_a_star_field_gets_a_poisson_noise_profile():
    psf = td.psf.gaussian(1.5)
    profile = td.ForWaRD(psf).noise_profile(torch.poisson(td.psf.blur(stars(), psf)))
    variances = (profile.curve * profile.sigma).square().flatten()
    close(
        variances / torch.linspace(profile.darkest.item(), profile.brightest.item(), 8),
        [1] * 8,
        0.3,
    )


@pytest.mark.parametrize("kind", [td.PlugAndPlayDeconvolution, td.RichardsonLucy])
def test_stars_are_restored_as_well_as_by_optimally_stopped_richardson_lucy(kind):
    psf, truth = td.psf.gaussian(1.5), stars()
    y = torch.poisson(td.psf.blur(truth, psf))
    padded = np.pad(y, 16, "symmetric")
    lucy = (
        skimage.restoration.richardson_lucy(padded, psf.numpy(), n, clip=False)
        for n in (30, 60, 120)
    )
    best = max(gain(torch.tensor(x[16:-16, 16:-16]), y, truth) for x in lucy)
    assert gain(kind(psf)(y), y, truth) > best - 0.6 * (kind is td.RichardsonLucy)


@pytest.mark.parametrize("kind", [*CLASSICAL, td.PlugAndPlayDeconvolution])
def test_a_noise_map_does_better_than_its_mean(kind):
    truth, sigma = photograph(), torch.full((128, 128), 0.003)
    sigma[:, :64] = 0.06
    y, module = blurred(truth, DISK, sigma), kind(DISK)
    assert gain(module(y, sigma), module(y, sigma.square().mean().sqrt()), truth) > 0.2


@each_deblurrer
def test_a_profile_can_be_given(kind):
    y, module = blurred(photograph(48, 48).expand(3, -1, -1), DISK, 0.02), kind(DISK)
    close(module(y, module.noise_profile(y)), module(y))
    assert td.psnr(module(y, td.AutoDenoiser().noise_profile(y)), module(y)) > 30


@each_deblurrer
def test_missing_pixels_are_preserved_and_do_not_affect_the_others(kind, both_forms):
    truth = photograph(96, 96)
    y, missing = blurred(truth, DISK, 0.01), torch.rand(96, 96) < 0.01
    missing[30:50, 40:70] = True
    damaged = y.masked_fill(missing, torch.nan)
    damaged[0, 0], missing[0, 0] = -torch.inf, True
    module = kind(DISK, max_iterations=30) if kind is td.RichardsonLucy else kind(DISK)
    result = module(damaged.requires_grad_())
    torch.testing.assert_close(result[missing], damaged[missing], equal_nan=True)
    with torch.no_grad():
        assert gain(*(x[~missing][None] for x in (result, module(y), truth))) > -0.5
    assert torch.autograd.grad(result[~missing].sum(), damaged)[0].isfinite().all()


@each_deblurrer
def test_a_saturated_highlight_does_not_ring(kind):
    psf, scene = td.psf.motion(9, 30), 1.5 * photograph()
    y, truth = blurred(scene, psf, 0.005).clamp(max=1), scene.clamp(max=1)
    assert 0.1 < (y == 1).float().mean() < 0.6
    dithered = y + 1e-3 * torch.rand_like(y)
    assert gain(*(kind(psf)(x).clamp(max=1) for x in (y, dithered)), truth) > 1


@each_deblurrer
def test_a_light_far_above_saturation_does_not_ring(kind):
    scene = 0.5 * photograph()
    scene[20::30, 20::30] = 100
    y, truth = blurred(scene, DISK, 0.005).clamp(max=1), scene.clamp(max=1)
    result, away = kind(DISK)(y).clamp(max=1), td.psf.blur(scene, td.psf.disk(5)) < 0.6
    assert gain(result, y, truth) > 2
    assert gain(*(x[away][None] for x in (result, y, truth))) > 2


@each_deblurrer
def test_tiles_are_as_good_as_the_whole_image(kind):
    psf, truth = td.psf.gaussian(1.5), 500 * photograph(72, 400)
    y = torch.poisson(td.psf.blur(truth, psf))
    module = kind(psf, max_iterations=20) if kind is td.RichardsonLucy else kind(psf)
    tiled, whole = td.Tiled(module, 140)(y), module(y)
    assert not torch.equal(tiled, whole) and abs(gain(tiled, whole, truth)) < 0.1


def test_a_blockwise_periodogram_gives_nearly_the_same_result(monkeypatch):
    y, module = blurred(photograph(256, 256), DISK, 0.01), td.WienerDeconvolution(DISK)
    whole = module(y)
    monkeypatch.setattr("torchdenoise.deblur.common.power_spectrum._MAX_BLOCK", {2: 100})
    assert 45 < td.psnr(module(y), whole) < 100


def test_zero_padding_of_the_psf_does_not_enlarge_the_problem():
    sizes = []

    class Probe(td.Deblurrer):
        def deconvolve(self, problem):
            sizes.append(problem.y.shape)
            return problem.deconvolved(problem.y, problem.noise_to_signal())

    padded, y = torch.nn.functional.pad(DISK, (200, 199, 100, 100)), photograph(64, 64)
    close(Probe(padded)(y, 0.01), Probe(DISK)(y, 0.01))
    assert sizes[0] == sizes[1]


def test_an_image_that_is_mostly_missing_keeps_its_noise_level():
    y = blurred(photograph(256, 256), DISK, 0.02)
    y[:, 40:] = torch.nan
    profile = td.ForWaRD(DISK).noise_profile(y)
    close(profile.sigma_map(y.nan_to_num()[None, None])[..., :32].mean(), 0.02, 0.003)


def test_the_halo_can_be_overridden():
    module = td.ForWaRD(DISK, border="periodic")
    module.halo = 9
    assert td.Tiled(module).module.halo == 9


@each_deblurrer
def test_a_noiseless_flat_region_does_not_overshoot(kind):
    truth = torch.full((96, 96), 200, dtype=torch.uint8)
    truth[20:70:12, 10:80], truth[40:60, 30:50] = 40, 90
    y = td.psf.blur(truth, DISK)
    assert gain(kind(DISK)(y), y, truth) > 3


def test_the_glare_of_an_independent_channel_stays_in_it():
    scene = torch.linspace(0.2, 0.5, 64).expand(3, 64, 64).clone()
    scene[0, 30:33, 30:33], scene[1, 28:34, 28:34] = 200, 0.1
    y = blurred(scene, DISK, 0.005).clamp(max=1)
    module = td.WienerDeconvolution(DISK, sigma=0.005, color="independent")
    close(module(y)[1], module(y[1]), 1e-4)
