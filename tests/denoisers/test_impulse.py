import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close, photograph


def with_impulses(clean, share, values):
    return torch.where(torch.rand(clean.shape) < share, values, clean)


def salt_and_pepper(clean, share):
    return with_impulses(clean, share, torch.rand(clean.shape).round())


@pytest.mark.parametrize("share", [0.01, 0.1, 0.5])
def test_salt_and_pepper_is_removed_better_than_by_a_median(share):
    clean = 0.1 + 0.8 * photograph()
    x = salt_and_pepper(clean, share)
    result, median = td.ImpulseFilter()(x), torch.tensor(scipy.ndimage.median_filter(x, 3))
    assert td.psnr(result, clean) > td.psnr(median, clean) + 4
    assert (result == x)[x == clean].float().mean() > 0.99


def test_impulses_of_any_value_and_size():
    clean = photograph()
    x = with_impulses(clean, 0.05, torch.rand(clean.shape))
    x[40, 40] = 1e30
    assert td.psnr(td.ImpulseFilter()(x), clean) > td.psnr(td.MedianFilter()(x), clean) + 1


@pytest.mark.parametrize("share", [0.1, 0.2])
def test_common_impulses_on_a_flat_drawing(share):
    clean = torch.full((128, 128), 0.2)
    clean[30:90, 20:70], clean[60:110, 50:120] = 0.9, 0.5
    x = with_impulses(clean, share, torch.rand(clean.shape))
    median = torch.tensor(scipy.ndimage.median_filter(x, 3))
    assert td.psnr(td.ImpulseFilter()(x), clean) > td.psnr(median, clean) - 0.5


def test_stars_lines_and_glints_are_kept():
    x = torch.zeros(64, 64)
    x[8:32:8, 8:60:8] = 3
    x = td.psf.blur(x, td.psf.gaussian(0.9)) + 0.1
    x[40], x[50:52, 20:22] = 0.8, 1
    x[60, 60] = 0.9
    result = td.ImpulseFilter()(x)
    close(result[:58], x[:58], 0.002)
    close(result[60, 60], 0.1)


def test_tiles_and_slices_give_the_same_result():
    x = salt_and_pepper(photograph().expand(2, -1, -1), 0.1)
    expected = td.ImpulseFilter()(x)
    assert torch.equal(td.Tiled(td.ImpulseFilter(), 40)(x), expected)
    assert torch.equal(td.ImpulseFilter(spatial_dims=3)(x), expected)
