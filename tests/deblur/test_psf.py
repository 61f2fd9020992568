import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close


@pytest.mark.parametrize(("border", "mode"), [("symmetric", "reflect"), ("periodic", "wrap")])
@pytest.mark.parametrize("shape", [(3, 3), (4, 6), (1, 5), (21, 2)])
def test_blur_is_scipys_convolution(shape, border, mode):
    x, psf = torch.rand(15, 18, dtype=torch.float64), 7 * torch.rand(shape, dtype=torch.float64)
    close(td.psf.blur(x, psf, border), scipy.ndimage.convolve(x, psf / psf.sum(), mode=mode), 1e-12)


def test_gaussian_is_scipys_and_has_a_gradient():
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
