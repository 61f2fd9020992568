"""Deblurring with a 3-D PSF."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage import restoration

import torchdenoise as td
from tests.support import close, solids

PSF = td.psf.gaussian((1.5, 1, 1), 7, spatial_dims=3)
KINDS = {
    td.WienerDeconvolution: 2,
    td.ConstrainedLeastSquares: 2,
    td.ForWaRD: 3,
    td.RichardsonLucy: 1.5,
    td.PlugAndPlayDeconvolution: 4,
}


def test_blur_and_the_gaussian_equal_scipy():
    x, psf = torch.rand(6, 7, 8).double(), torch.rand(3, 4, 5).double()
    close(td.psf.blur(x, psf, spatial_dims=3), scipy.ndimage.convolve(x, psf / psf.sum()), 1e-10)
    expected = scipy.ndimage.gaussian_filter(x, (1.5, 1, 1), radius=3)
    close(td.psf.blur(x, PSF, spatial_dims=3), expected, 1e-6)


def test_textbook_settings_equal_scikit_image():
    x, psf = torch.rand(10, 12, 14).double(), PSF.double() / PSF.double().sum()
    ours = td.RichardsonLucy(psf, 5, border="zero", spatial_dims=3)(x)
    close(ours, restoration.richardson_lucy(x.numpy(), psf.numpy(), 5, clip=False), 1e-6)
    ours = td.ConstrainedLeastSquares(psf, 0.01, border="periodic", spatial_dims=3)(x)
    close(ours, restoration.wiener(x.numpy(), psf.numpy(), 0.01, clip=False), 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cropped_stack_is_sharpened_with_unknown_sigma(kind):
    scene, inner = solids(24, 48, 48), (slice(4, -4),) * 3
    x = td.add_noise(td.psf.blur(scene, PSF, spatial_dims=3)[inner], 0.01, seed=0)
    x[8, 20, 20] = torch.nan
    result, clean = kind(PSF, spatial_dims=3)(x), scene[inner]
    assert torch.equal(result.isnan(), x.isnan())
    before, after = (td.psnr(torch.where(x.isnan(), clean, v), clean) for v in (x, result))
    assert after > before + KINDS[kind]


def test_prepare_makes_a_psf_from_a_bead_stack():
    frame = torch.nn.functional.pad(PSF, (12, 8, 10, 10, 3, 9))
    bead = 100 + 1e5 * frame + torch.randn(frame.shape)
    with pytest.warns(UserWarning) as caught:
        psf = td.psf.prepare(bead, spatial_dims=3)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "background of" in messages and "2 in x and 0 in y and -3 in z" in messages
    x = solids(12, 16, 16)
    close(td.psf.blur(x, psf, spatial_dims=3), td.psf.blur(x, PSF, spatial_dims=3), 4e-3)


@pytest.mark.filterwarnings("error")
def test_defocused_light_is_not_mistaken_for_background():
    z, y, x = np.mgrid[-8:8, -16:16, -16:16]
    widths = 1 + (1.2 * z) ** 2
    cone = torch.tensor(np.exp(-(x * x + y * y) / 2 / widths) / widths)
    close(td.psf.prepare(cone, spatial_dims=3), cone / cone.sum(), 1e-8)
