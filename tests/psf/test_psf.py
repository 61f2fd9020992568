import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close, data_folder


@pytest.mark.parametrize(("border", "mode"), [("symmetric", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize("shape", [(3, 3), (4, 6), (1, 5), (21, 2)])
def test_blur_equals_scipy_convolution(shape, border, mode):
    x, psf = torch.rand(15, 18, dtype=torch.float64), 7 * torch.rand(shape, dtype=torch.float64)
    close(td.psf.blur(x, psf, border), scipy.ndimage.convolve(x, psf / psf.sum(), mode=mode), 1e-12)


def test_gaussian_equals_scipy_and_has_a_gradient():
    impulse = np.pad([[1.0]], 6)
    width = torch.tensor(2.0, requires_grad=True)
    close(
        td.psf.gaussian(width),
        scipy.ndimage.gaussian_filter(impulse, 2, mode="constant", truncate=3),
    )
    assert torch.autograd.grad(td.psf.gaussian(width)[6, 6], width)[0] < 0


def test_disk_has_the_area_of_its_radius():
    assert 1 / td.psf.disk(3.3).max() == pytest.approx(np.pi * 3.3**2, rel=0.01)


def test_motion_runs_along_its_angle():
    close(td.psf.motion(5)[2], [0.2] * 5)
    close(td.psf.motion(5, 90), td.psf.motion(5).T)
    rising = td.psf.motion(9, 45)
    assert rising[2, 6] > 0.05 and rising[2, 2] == 0


def bead(down=0, across=0, side=64):
    rows, columns = np.mgrid[:side, :side] - side // 2
    return 3000 * np.exp(-((rows - down) ** 2 + (columns - across) ** 2) / 8)


def impulse_response(psf):
    impulse = torch.zeros(71, 71)
    impulse[35, 35] = 1
    return td.psf.blur(impulse, psf)


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (bead() + 100, "background of 100"),
        (bead(side=15) + 100, "background of 10"),
        (
            np.random.default_rng(0).normal(bead(9, -20) + 100, 2).astype("u2"),
            "-20 in x and 9 in y",
        ),
        (np.random.default_rng(0).normal(bead(), 3), "noise around it"),
        (bead(1, 0, 21), "off centre"),
        (np.fft.ifftshift(bead()), "corner"),
        (np.fft.ifftshift(bead(side=13)), "corner"),
        (np.fft.ifftshift(bead(side=63)) + 500, "corner"),
        (bead(side=512), "cropped to 25×25"),
    ],
)
def test_a_measured_psf_is_corrected_with_a_warning(measured, message):
    with pytest.warns(UserWarning) as caught:
        psf = td.psf.prepare(measured)
    assert any(message in str(warning.message) for warning in caught) and max(psf.shape) < 30
    assert (impulse_response(psf) - impulse_response(bead())).abs().sum() < 0.03


def test_channels_keep_their_relative_shifts():
    with pytest.warns(UserWarning):
        psf = td.psf.prepare(np.stack([bead(5, k) + 100 * k for k in (7, 8, 9)]))
    for plane, across in zip(psf, (-1, 0, 1), strict=True):
        close(impulse_response(plane), impulse_response(bead(0, across)), 1e-4)


def valid_psfs():
    yield from (td.psf.gaussian(*a) for a in [(0.5,), (2,), (3, 9), (10, 9), (1.5, 8), (2, 41)])
    yield from (td.psf.disk(radius) for radius in (1, 3, 3.5, 12.4))
    yield from (td.psf.motion(*a) for a in [(5, 0), (15, 45), (21, 100)])
    radii = np.hypot(*np.mgrid[-10:11, -10:11])
    yield from (np.ones((9, 9)), np.ones((1, 8)), np.eye(9), (radii > 7) & (radii < 10.5))
    yield from ((1 + radii**2 / 4) ** -1.5, np.sinc(radii / 3) ** 2)
    yield from (np.loadtxt(file) for file in sorted(data_folder().glob("levin/*.txt")))


@pytest.mark.filterwarnings("error")
def test_a_valid_psf_is_only_normalised():
    for psf in valid_psfs():
        close(td.psf.prepare(1.0 * psf), 1.0 * psf / psf.sum(), 1e-7)


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        (4000 - bead(), "dark on a light"),
        (np.random.default_rng(0).normal(99, 2, (32, 32)), "noise"),
    ],
)
def test_an_array_without_a_bright_spot_raises(measured, message):
    with pytest.raises(ValueError, match=message):
        td.psf.prepare(measured)
