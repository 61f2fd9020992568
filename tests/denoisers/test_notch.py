import pytest
import torch

import torchdenoise as td
from tests.support import noisy

ROWS, COLUMNS = torch.meshgrid(torch.arange(160.0), torch.arange(150.0), indexing="ij")


@pytest.mark.parametrize(("across", "down"), [(0.9, 0.5), (-1.37, 0.81), (torch.pi, torch.pi)])
def test_a_sinusoid_of_any_frequency_is_removed(across, down):
    truth = noisy(160, 150, sigma=0.01)
    x = truth + 0.06 * torch.cos(across * COLUMNS + down * ROWS)
    assert td.psnr(td.NotchFilter()(x), truth) > td.psnr(x, truth) + 10


def test_an_image_with_no_pattern_is_unchanged():
    x = noisy(160, 150, sigma=0.02)
    assert torch.equal(td.NotchFilter()(x), x)
