"""Unrelated channels and Bayer mosaics."""

import numpy as np
import pytest
import skimage.data
import tifffile
import torch

import torchdenoise as td
from tests.support import noisy, photograph
from torchdenoise.preprocess.bayer import is_mosaic
from torchdenoise.preprocess.channels import are_unrelated

COLOUR = torch.tensor(skimage.data.astronaut()[:192, 130:322]).movedim(-1, 0).float()


def error(image, clean):
    return 10 * (image.float() - clean).square().mean().log10()


def dyes(peaks):
    spots = td.psf.blur((torch.rand(3, 192, 192) < 4e-4).float(), td.psf.disk(10)).clamp(max=3e-3)
    clean = spots / 3e-3 * torch.tensor(peaks)[:, None, None] + 3
    return torch.poisson(clean) + 2 * torch.randn_like(clean)


@pytest.mark.parametrize("peaks", [(3000, 200, 20), (100, 100, 100), (200, 0, 0)])
def test_unrelated_channels_are_kept_apart(peaks):
    x = dyes(peaks)
    assert torch.equal(td.denoise(x), td.denoise(x, color="independent"))
    torch.testing.assert_close(td.denoise(x)[2], td.denoise(x[2]), atol=0.01, rtol=0)
    assert not torch.equal(td.denoise(x), td.denoise(x, color="rgb"))


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea", "rocket"])
def test_photographs_are_colour_and_no_mosaics(name):
    clean = torch.tensor(getattr(skimage.data, name)()).movedim(-1, 0).float()
    rows, columns = 9 * torch.randn(clean.shape[1], 1), 9 * torch.randn(clean.shape[2])
    for x in (clean, td.add_noise(clean, 40), clean + rows + columns):
        assert not are_unrelated(x[None]) and not is_mosaic(x[None, 1:2])
    assert not are_unrelated(torch.randn(1, 3, 99, 99))


@pytest.mark.parametrize("sigma", [0.05, 0.1, 0.15, 0.3])
def test_a_smooth_scene_under_heavy_noise_is_colour(sigma):
    ramps = torch.linspace(0, 1, 96).expand(20, 3, 96, 96)
    assert not are_unrelated(td.add_noise(ramps, sigma)).any()


def test_red_and_blue_may_differ_if_green_is_like_both():
    red, blue = photograph(192, 192), photograph(192, 192, "ascent")
    assert not are_unrelated(td.add_noise(torch.stack([red, (red + blue) / 2, blue]), 0.1)[None])
    assert are_unrelated(td.add_noise(torch.stack([red, red, blue]), 0.1)[None])


@pytest.mark.parametrize("shift", [(0, 0), (0, 1), (1, 1)])
def test_a_raw_mosaic_is_recognised_and_denoised(shift):
    light = (COLOUR / 255) ** 2.2 * torch.tensor([500, 1000, 600])[:, None, None]
    clean = light[1].clone()
    clean[::2, ::2], clean[1::2, 1::2] = light[0, ::2, ::2], light[2, 1::2, 1::2]
    clean = clean[shift[0] :, shift[1] :] + 256
    x = (torch.poisson(clean - 256) + 256 + 3 * torch.randn_like(clean)).round().short()
    result = td.denoise(x)
    assert torch.equal(result, td.denoise(x, color="mosaic")) and result.dtype == x.dtype
    assert error(result, clean) < error(x, clean) - 2
    assert error(td.denoise(x, (clean - 247).sqrt()), clean) < error(x, clean) - 2


def test_a_color_that_does_not_fit_is_named():
    for color, channels in [("mosaic", 3), ("rgb", 1), ("cmyk", 4)]:
        with pytest.raises(ValueError, match=f"color.*{color}"):
            td.denoise(noisy(channels, 8, 8), color=color)


@pytest.mark.parametrize("method", ["auto", "local-wiener"])
@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack", "planarconfig": "contig"},
        {"photometric": "rgb", "description": "ImageJ=1.54\nchannels=3\nmode=composite\n"},
    ],
)
def test_the_command_line_follows_what_the_file_says_its_channels_are(
    options, method, cli, tmp_path
):
    x = td.add_noise(COLOUR[:, :48, :48], 10, seed=0)
    tifffile.imwrite(tmp_path / "a.tif", x.movedim(0, -1).numpy(), metadata=None, **options)
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--method", method)
    kind = td.AutoDenoiser if method == "auto" else td.LocalWiener
    result = torch.tensor(tifffile.imread(tmp_path / "b.tif", key=0)).movedim(-1, 0)
    torch.testing.assert_close(result, kind(color="independent")(x), atol=0.01, rtol=0)


def test_the_command_line_says_that_it_found_a_mosaic(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.tile([[50, 120], [120, 80]], (32, 32)) + noisy(64, 64).numpy())
    assert "mosaic" in cli("run", tmp_path / "a.npy", "-o", tmp_path / "b.npy")[2]
    words = "run", tmp_path / "a.npy", "-o", tmp_path / "c.npy", "--option", "color=independent"
    assert "mosaic" not in cli(*words)[2]
