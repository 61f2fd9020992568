import pytest
import torch

import torchdenoise as td
from tests.support import photograph


def error(image, clean):
    return 10 * (image.float() - clean).square().mean().log10()


@pytest.mark.parametrize("height", [4095, 1e30])
@pytest.mark.parametrize("sigma", [None, 15])
def test_hot_pixels_stay_and_do_not_spoil_the_others(height, sigma):
    clean = photograph() * 500 + 100
    x, hot = td.add_noise(clean, 15, seed=0), torch.rand(128, 128) < 0.005
    result, others = td.denoise(torch.where(hot, height, x), sigma), ~hot
    assert (result[hot] == height).all()
    assert error(result[others], clean[others]) < error(td.denoise(x, sigma), clean) + 0.3


@pytest.mark.parametrize(("decades", "least_gain"), [(3, 3), (5, 3)])
def test_a_range_of_many_decades_spoils_no_brightness(decades, least_gain):
    clean = 20 * 10 ** (decades * torch.linspace(0, 1, 256).double() ** 3).expand(128, 256)
    x = torch.poisson(clean)
    result = td.denoise(x)
    for part in (slice(0, 64), slice(64, 128), slice(128, 192)):
        assert (
            error(result[:, part], clean[:, part]) < error(x[:, part], clean[:, part]) - least_gain
        )
