import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdenoise as td
from tests.support import close, estimate_may_be_doubtful, photograph
from torchdenoise.preprocess import faint_events

pytestmark = estimate_may_be_doubtful
ROWS, COLUMNS = np.mgrid[:160, :160]
RADII = torch.from_numpy(np.hypot(ROWS % 32 - 16, COLUMNS % 32 - 16))
STARS = torch.from_numpy(ndimage.gaussian_filter(330.0 * (RADII == 0).numpy(), 1.3)).float()


def flux(image):
    return (image - 100)[..., RADII <= 5].sum()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("sigma", [None, 10])
def test_faint_stars_keep_their_flux(sign, sigma):
    x = td.add_noise(100 + sign * STARS, 10, seed=0)
    assert flux(td.LearnedShrinkage()(x, 10)) / flux(x) < 0.7
    assert 0.85 < flux(td.denoise(x, sigma)) / flux(x) < 1.15


def test_a_grey_star_in_a_colour_image_and_a_complex_one():
    x = td.add_noise(100 + STARS.expand(3, -1, -1) / 3**0.5, 10, seed=0)
    assert flux(td.denoise(x, 10, color="rgb")) > 0.85 * flux(x)
    x = torch.complex(10 * torch.randn(160, 160), td.add_noise(100 + STARS, 10, seed=0))
    assert flux(td.denoise(x).imag) > 0.85 * flux(x.imag)


def test_a_flash_of_one_frame_keeps_its_height(monkeypatch):
    cells, frames = RADII[:96, :96] < 4, torch.from_numpy(2 + ROWS // 32 * 3 + COLUMNS // 32)
    flashes = cells & (torch.arange(14)[:, None, None] == frames[:96, :96])
    x = torch.poisson(30 + 70.0 * cells + 11 * flashes)
    result = td.denoise(x, spatial_dims=3, color="independent")
    assert (result - 100)[flashes].mean() > 0.7 * (x - 100)[flashes].mean()
    monkeypatch.setattr(faint_events, "_VOXELS", 2**14)
    close(td.denoise(x, spatial_dims=3, color="independent"), result, 1e-2)


@pytest.mark.parametrize(("shape", "scale"), [((64, 64), 0), ((64, 64), 1), ((20, 32, 32), 2)])
def test_the_scores_of_white_noise_have_unit_variance_up_to_the_border(shape, scale):
    x, scale = torch.randn(300, 1, *shape), faint_events._VOLUME_SCALES[scale]
    scores = faint_events._detail(x, scale, len(shape) == 3)
    spread = (scores / faint_events._white_noise_level(scale, len(shape) == 3, x)).std((0, 1))
    assert spread[tuple(slice(8, -8) for _ in shape)].mean() == pytest.approx(1, abs=0.02)
    assert spread[0].mean() < 1.05 and spread[..., -1].mean() < 1.05


def test_a_photograph_loses_next_to_nothing():
    x = td.add_noise(clean := photograph(256, 256), 0.1, seed=0)
    assert td.psnr(td.denoise(x, 0.1), clean) > td.psnr(td.LearnedShrinkage()(x, 0.1), clean) - 0.03


def test_tiles_agree_with_the_whole():
    x, module = td.add_noise(STARS, 10, seed=0), td.AutoDenoiser(denoiser=td.LocalWiener(9))
    close(td.Tiled(module, 40)(x, 10), module(x, 10), 1e-3)


def test_it_can_be_turned_off():
    x = td.add_noise(STARS, 10, seed=0)
    assert torch.equal(td.denoise(x, 10, faint_signal=0), td.LearnedShrinkage()(x, 10))
