"""JPEGs, photon counts, uneven noise, highlights, holes and tiles."""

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
every = pytest.mark.parametrize(
    "kind", [*CLASSICAL, td.PlugAndPlayDeconvolution, td.RichardsonLucy]
)
DISK = td.psf.disk(3)


def blurred(scene, psf, sigma):
    return td.add_noise(td.psf.blur(scene, psf), sigma, seed=0)


def gain(result, seen, truth):
    return float(td.psnr(result, truth, 1) - td.psnr(seen, truth, 1))


def stars(count=60):
    chance, sky = np.random.default_rng(0), np.zeros((128, 128))
    sky[tuple(chance.integers(0, 128, (2, count)))] = 20 ** -chance.random(count)
    sky = scipy.ndimage.gaussian_filter(sky, 0.7)
    return torch.tensor(2000 * sky / sky.max() + 10).float()


@every
@pytest.mark.parametrize("sigma", [0, 2])
def test_a_jpeg_gets_better(kind, sigma):
    truth = 255 * photograph()
    pixels = blurred(truth, DISK, sigma).round().clamp(0, 255).byte()
    Image.fromarray(pixels.numpy()).save(file := io.BytesIO(), "JPEG", quality=80)
    seen = torch.tensor(np.array(Image.open(file))).float()
    assert gain(kind(DISK)(seen), seen, truth) > 1.5


def test_blurred_print_is_not_taken_for_noise():
    page = Image.new("L", (160, 160), 230)
    ImageDraw.Draw(page).text((-9, -4), "Sphinx of black quartz, judge my vow\n" * 20, 0, spacing=0)
    psf = td.psf.gaussian(1.5)
    module, seen = td.ForWaRD(psf), td.psf.blur(torch.tensor(np.array(page)), psf)
    assert module.noise_profile(seen).scales.max() < 1.5


def test_the_stop_band_alone_gives_the_noise(monkeypatch):
    module, measure = td.ForWaRD(DISK), td.AutoDenoiser().estimator.profile

    for factor, least, most in ((1e-3, 0.7, 1.3), (30, 1, 2.3)):

        def mistaken(*arguments, factor=factor):
            profile = measure(*arguments)
            return profile._replace(scales=factor * profile.scales)

        monkeypatch.setattr(module.estimator, "profile", mistaken)
        assert least < module.noise_profile(blurred(photograph(), DISK, 0.02)).sigma / 0.02 < most


def test_the_noise_of_a_star_is_that_of_its_photons():
    psf = td.psf.gaussian(1.5)
    profile = td.ForWaRD(psf).noise_profile(torch.poisson(td.psf.blur(stars(), psf)))
    variances = (profile.curve * profile.sigma).square().flatten()
    close(
        variances / torch.linspace(profile.darkest.item(), profile.brightest.item(), 8),
        [1] * 8,
        0.3,
    )


@pytest.mark.parametrize("kind", [td.PlugAndPlayDeconvolution, td.RichardsonLucy])
def test_stars_come_out_as_by_richardson_lucy_at_its_best(kind):
    psf, truth = td.psf.gaussian(1.5), stars()
    seen = torch.poisson(td.psf.blur(truth, psf))
    padded = np.pad(seen, 16, "symmetric")
    lucy = (
        skimage.restoration.richardson_lucy(padded, psf.numpy(), n, clip=False)
        for n in (30, 60, 120)
    )
    best = max(gain(torch.tensor(x[16:-16, 16:-16]), seen, truth) for x in lucy)
    assert gain(kind(psf)(seen), seen, truth) > best - 0.5 * (kind is td.RichardsonLucy)


@pytest.mark.parametrize("kind", [*CLASSICAL, td.PlugAndPlayDeconvolution])
def test_a_noise_map_does_better_than_its_mean(kind):
    truth, sigma = photograph(), torch.full((128, 128), 0.003)
    sigma[:, :64] = 0.06
    seen, module = blurred(truth, DISK, sigma), kind(DISK)
    assert gain(module(seen, sigma), module(seen, sigma.square().mean().sqrt()), truth) > 0.2


@every
def test_a_profile_can_be_given(kind):
    seen, module = blurred(photograph(48, 48).expand(3, -1, -1), DISK, 0.02), kind(DISK)
    close(module(seen, module.noise_profile(seen)), module(seen))
    assert td.psnr(module(seen, td.AutoDenoiser().noise_profile(seen)), module(seen)) > 30


@every
def test_missing_pixels_come_back_and_spoil_nothing(kind, both_forms):
    truth = photograph(96, 96)
    seen, holes = blurred(truth, DISK, 0.01), torch.rand(96, 96) < 0.01
    holes[30:50, 40:70] = True
    damaged = seen.masked_fill(holes, torch.nan)
    damaged[0, 0], holes[0, 0] = -torch.inf, True
    module = kind(DISK, max_iterations=30) if kind is td.RichardsonLucy else kind(DISK)
    result = module(damaged.requires_grad_())
    torch.testing.assert_close(result[holes], damaged[holes], equal_nan=True)
    with torch.no_grad():
        assert gain(*(x[~holes][None] for x in (result, module(seen), truth))) > -0.5
    assert torch.autograd.grad(result[~holes].sum(), damaged)[0].isfinite().all()


@every
def test_a_blown_highlight_does_not_ring(kind):
    psf, scene = td.psf.motion(9, 30), 1.5 * photograph()
    seen, truth = blurred(scene, psf, 0.005).clamp(max=1), scene.clamp(max=1)
    assert 0.1 < (seen == 1).float().mean() < 0.6
    untied = seen + 1e-3 * torch.rand_like(seen)
    assert gain(*(kind(psf)(x).clamp(max=1) for x in (seen, untied)), truth) > 1


@every
def test_nor_does_a_lamp(kind):
    scene = 0.5 * photograph()
    scene[20::30, 20::30] = 100
    seen, truth = blurred(scene, DISK, 0.005).clamp(max=1), scene.clamp(max=1)
    result, away = kind(DISK)(seen).clamp(max=1), td.psf.blur(scene, td.psf.disk(5)) < 0.6
    assert gain(result, seen, truth) > 2
    assert gain(*(x[away][None] for x in (result, seen, truth))) > 2


@every
def test_tiles_are_as_good_as_the_whole_image(kind):
    psf, truth = td.psf.gaussian(1.5), 500 * photograph(72, 400)
    seen = torch.poisson(td.psf.blur(truth, psf))
    module = kind(psf, max_iterations=20) if kind is td.RichardsonLucy else kind(psf)
    tiled, whole = td.Tiled(module, 140)(seen), module(seen)
    assert not torch.equal(tiled, whole) and abs(gain(tiled, whole, truth)) < 0.1


def test_the_spectrum_of_a_large_image_is_that_of_its_blocks(monkeypatch):
    seen, module = blurred(photograph(256, 256), DISK, 0.01), td.WienerDeconvolution(DISK)
    whole = module(seen)
    monkeypatch.setattr("torchdenoise.deblur.common.power_spectrum._BLOCK", {2: 100})
    assert 45 < td.psnr(module(seen), whole) < 100


def test_zeros_around_a_psf_cost_nothing():
    sizes = []

    class Probe(td.Deblurrer):
        def deconvolve(self, problem):
            sizes.append(problem.y.shape)
            return problem.deconvolved(problem.y, problem.noise_to_signal())

    padded, seen = torch.nn.functional.pad(DISK, (200, 199, 100, 100)), photograph(64, 64)
    close(Probe(padded)(seen, 0.01), Probe(DISK)(seen, 0.01))
    assert sizes[0] == sizes[1]


def test_an_image_that_is_mostly_missing_keeps_its_noise_level():
    seen = blurred(photograph(256, 256), DISK, 0.02)
    seen[:, 40:] = torch.nan
    profile = td.ForWaRD(DISK).noise_profile(seen)
    close(profile.sigma_map(seen.nan_to_num()[None, None])[..., :32].mean(), 0.02, 0.003)


def test_a_subclass_may_state_its_own_halo():
    module = td.ForWaRD(DISK, border="periodic")
    module.halo = 9
    assert td.Tiled(module).module.halo == 9


@every
def test_a_plateau_without_noise_does_not_bulge(kind):
    truth = torch.full((96, 96), 200, dtype=torch.uint8)
    truth[20:70:12, 10:80], truth[40:60, 30:50] = 40, 90
    seen = td.psf.blur(truth, DISK)
    assert gain(kind(DISK)(seen), seen, truth) > 3
