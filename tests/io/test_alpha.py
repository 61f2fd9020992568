"""Premultiplied colour stays within its alpha."""

import numpy as np
import pytest
import tifffile
from PIL import Image

import torchdenoise as td

ASSOCIATED = {"photometric": "rgb", "extrasamples": ["assocalpha"]}


def premultiplied_image(*lead):
    rng = np.random.default_rng(0)
    alpha = rng.choice([0, 60, 255], (*lead, 24, 24, 1))
    return np.concatenate([alpha * rng.uniform(0.8, 1, (*lead, 24, 24, 3)), alpha], -1).astype("u1")


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize(
    "args",
    [
        ("run", "--method", "median-filter"),
        ("run", "--method", "median-filter", "--dtype", "float64"),
        ("run", "--method", "median-filter", "--spatial-dims", 3),
        ("deblur", "--method", "wiener", "--psf", "gaussian:1"),
    ],
)
def test_a_file_is_restored_as_plain_colour_and_then_clipped(cli, tmp_path, args, dtype):
    x = premultiplied_image(2).astype(dtype)
    if dtype == "f4":
        x[:, 5, :, :3] += 300  # Highlights, above any alpha.
    tifffile.imwrite(tmp_path / "a.tif", x, **ASSOCIATED)
    tifffile.imwrite(tmp_path / "plain.tif", x[..., :3], photometric="rgb")
    assert cli(*args, tmp_path, "-o", tmp_path / "out")[0] == 0
    result, plain = (tifffile.imread(tmp_path / "out" / name) for name in ("a.tif", "plain.tif"))
    alpha = x[..., 3:]
    expected = np.where(x[..., :3] > alpha, plain, np.minimum(plain, alpha) * (alpha > 0))
    assert (plain > alpha).any() and np.array_equal(result[..., 3:], alpha)
    np.testing.assert_allclose(result[..., :3], expected, atol=1e-3)


def test_integer_colour_above_alpha_gives_a_warning(cli, tmp_path):
    x = premultiplied_image()
    x[..., 0] = 200
    tifffile.imwrite(tmp_path / "a.tif", x, **ASSOCIATED)
    err = cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--method", "median-filter")[2]
    assert "exceeds its alpha" in err
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif")[..., 0], x[..., 3].clip(0, 200))


@pytest.mark.parametrize(("mode", "straight"), [("RGBa", "RGBA"), ("La", "LA")])
def test_a_premultiplied_pil_image_is_clipped_to_alpha(mode, straight):
    x = premultiplied_image()[..., -len(mode) :]
    result, plain = (
        np.array(td.denoise(Image.frombytes(name, (24, 24), x.tobytes()), sigma=60))
        for name in (mode, straight)
    )
    assert (plain > x[..., -1:]).any() and np.array_equal(result, np.minimum(plain, x[..., -1:]))
