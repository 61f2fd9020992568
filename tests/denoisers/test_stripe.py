import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdenoise as td
from tests.support import close, noisy, photograph


@pytest.mark.parametrize("sigma", [0.03, 0.1])
def test_column_offsets_are_removed_better_than_by_column_medians(sigma):
    truth = noisy(192, 192, sigma=0.01)
    x = truth + sigma * torch.randn(192)
    usual = x - torch.tensor(np.median(x.numpy() - scipy.ndimage.median_filter(x, (1, 9)), 0))
    assert td.psnr(td.StripeFilter()(x), truth) > td.psnr(usual, truth)


def test_only_the_named_direction_is_changed():
    x = photograph() + 0.05 * torch.randn(128) + 0.05 * torch.randn(128, 1)
    change = x - td.StripeFilter("columns")(x)
    close(change, change[:1].expand_as(x))
    assert change.std() > 0.03
    close(td.StripeFilter("rows")(x.T), (x - change).T)


def test_a_single_stripe_goes_and_an_edge_stays():
    truth = td.add_noise((torch.arange(96) > 60).float().repeat(96, 1), 0.01, seed=0)
    x = truth.clone()
    x[:, 20:22] += 0.3
    close(td.StripeFilter()(x), truth, 0.015)
