import numpy as np
import pytest
import scipy.ndimage
import skimage.restoration
import torch

import torchdenoise as td
from tests.support import close, photograph

PSF = np.array([[0.0, 1, 0], [1, 6, 3], [0, 2, 1]]) / 14


def counts(psf=PSF, size=48):
    return torch.poisson(300 * td.psf.blur(photograph(size, size).double(), psf))


def test_it_equals_scikit_image():
    y = counts().clamp(max=200)
    expected = skimage.restoration.richardson_lucy(y.numpy(), PSF, 12, clip=False)
    close(td.RichardsonLucy(PSF, 12, border="zero")(y), expected, 1e-3)
    close(td.RichardsonLucy(PSF, 12)(y)[12:-12, 12:-12], expected[12:-12, 12:-12], 0.05)


def test_background_is_part_of_the_forward_model_and_is_learnable():
    y = counts() + 40
    x = np.full(y.shape, y.mean().item() - 40)
    for _ in range(8):
        ratio = y.numpy() / (scipy.ndimage.convolve(x, PSF, mode="wrap") + 40)
        x *= scipy.ndimage.correlate(ratio, PSF, mode="wrap")
    module = td.RichardsonLucy(PSF, 8, background=40, border="periodic", learnable=True)
    close(module(y).detach(), x + 40, 1e-3)
    module(y).std().backward()
    assert module.settings.background.shift.grad != 0


def test_each_channel_has_its_background():
    y, levels = counts().expand(2, -1, -1), [5.0, 50.0]
    each = [td.RichardsonLucy(PSF, 4, background=level)(y[0]) for level in levels]
    close(td.RichardsonLucy(PSF, 4, background=levels)(y), torch.stack(each), 1e-9)
    with pytest.raises(ValueError, match="background has 2 values"):
        td.RichardsonLucy(PSF, background=levels)(y[0])


def test_momentum_needs_fewer_iterations():
    psf, y = td.psf.gaussian(1.5), td.psf.blur(photograph(64, 64), td.psf.gaussian(1.5))
    quick, plain = td.RichardsonLucy(psf, 30, accelerate=True), td.RichardsonLucy(psf, 100)
    assert td.psnr(quick(y), photograph(64, 64)) > td.psnr(plain(y), photograph(64, 64))


def test_each_image_stops_near_its_own_best_iteration(both_forms):
    psf, scene = td.psf.gaussian(1.5), photograph(96, 96)
    photons = torch.tensor([30.0, 30000]).view(2, 1, 1, 1)
    y = torch.poisson(photons * td.psf.blur(scene, psf)) / photons
    truth = scene.expand(2, 1, -1, -1)
    fixed = [td.RichardsonLucy(psf, n, accelerate=True)(y) for n in (2, 3, 4, 6, 9, 13, 18, 25, 35)]
    best = torch.stack([td.psnr(x, truth) for x in fixed]).amax(0)
    assert (td.psnr(td.RichardsonLucy(psf, max_iterations=50)(y), truth) > best - 0.5).all()


def test_zero_and_negative_values_are_handled():
    truth, psf = torch.zeros(64, 64), td.psf.gaussian(1.5)
    truth[20:30, 20:40] = 1e4
    light = td.psf.blur(truth, psf).relu()
    for y in (torch.poisson(light), torch.poisson(light) + 5 * torch.randn(64, 64), light - 3000):
        offset = (y - light).median()
        result = td.RichardsonLucy(psf)(y)
        assert td.psnr(result - offset, truth) > td.psnr(y - offset, truth) + 3


@pytest.mark.parametrize(
    "bad", [{"iterations": 0}, {"max_iterations": 2.5}, {"accelerate": 1}, {"background": -1}]
)
def test_errors_name_the_invalid_argument(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        td.RichardsonLucy(PSF, **bad)
