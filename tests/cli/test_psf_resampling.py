"""A PSF file is resampled to the pixel size of each image."""

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage, stats

import torchdenoise as td
from torchdenoise.cli.psf_resampling import match_psf_spacing
from torchdenoise.io.psf import read_psf

WIENER = "--method", "wiener", "--option", "regularization=0.01"


def gaussian(widths, shape):
    """Return a Gaussian integrated over each pixel."""
    result = np.ones(())
    for width, side in zip(widths, shape, strict=True):
        edges = np.arange(side + 1) - side // 2 - 0.5
        result = np.multiply.outer(result, np.diff(stats.norm.cdf(edges, scale=width)))
    return result


def write(path, x, steps, ome=False):
    axes = "ZYX"[-x.ndim :]
    if ome:
        sizes = {f"PhysicalSize{a}": 1000 * step for a, step in zip(axes, steps, strict=True)}
        options = {"metadata": {"axes": axes, **sizes, **{f"{k}Unit": "nm" for k in sizes}}}
    else:
        options = {"resolution": (1 / steps[-1], 1 / steps[-2])}
        options["metadata"] = {"axes": axes, "unit": "micron", "spacing": steps[0]}
    tifffile.imwrite(path, x.astype("f4"), ome=ome, imagej=not ome, **options)


@pytest.mark.parametrize("side", [24, 25])
@pytest.mark.parametrize("ratio", [0.1, 0.37, 0.5, 1.3, 2, 3])
def test_a_gaussian_becomes_the_gaussian_of_the_new_pixels(ratio, side):
    psf = gaussian((2, 2), (side, side))
    result = match_psf_spacing(psf, (ratio, 1), (1, 1), lambda _: None)
    expected = gaussian((2 * ratio, 2), result.shape)
    assert result.min() >= 0 and result.sum() == pytest.approx(psf.sum())
    np.testing.assert_allclose(ndimage.center_of_mass(result)[0], len(result) // 2, atol=1e-5)
    np.testing.assert_allclose(result, expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("dims", [2, 3])
def test_each_file_gets_the_psf_at_its_own_spacing(cli, tmp_path, monkeypatch, dims, ome):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    x = ndimage.gaussian_filter(np.random.default_rng(0).random((16,) * dims), 1).astype("f4")
    rest = (0.1,) * (dims - 1)
    write("psf.tif", gaussian((2, 1, 1)[:dims], (21, 9, 9)[:dims]), (0.1, *rest), not ome)
    for step in (0.1, 0.2):
        write(f"in/{step}.tif", x, (step, *rest), ome)
    args = "deblur", "in", "--psf", "psf.tif", "--spatial-dims", dims, *WIENER, "--sigma", 0.01
    (line,) = cli(*args, "-o", "out")[2].splitlines()
    assert "0.2.tif" in line and "0.1×0.2 µm" in line and "0.1×0.1 µm" in line
    assert "--no-resample-psf" in line and not cli(*args, "-o", "off", "--no-resample-psf")[2]
    for name, width in (("out/0.1.tif", 2), ("out/0.2.tif", 1), ("off/0.2.tif", 2)):
        psf = gaussian((width, 1, 1)[:dims], (10 * width + 1, 9, 9)[:dims])
        module = td.WienerDeconvolution(psf, regularization=0.01, spatial_dims=dims)
        expected = module(torch.tensor(x), 0.01).numpy()
        assert np.abs(tifffile.imread(name) - expected).max() < 0.05 * np.abs(x - expected).max()


@pytest.mark.parametrize(
    ("resolution", "unit"),
    [(1, "um"), (5, "pixel"), (5, None), (300, "inch"), (72 / 2.54, "cm"), (96 / 25400, "um")],
)
def test_a_default_or_print_resolution_is_not_a_pixel_size(tmp_path, resolution, unit):
    options = {"resolution": (resolution, resolution), "metadata": {"unit": unit} if unit else {}}
    tifffile.imwrite(tmp_path / "psf.tif", np.ones((5, 5), "f4"), imagej=True, **options)
    assert read_psf(tmp_path / "psf.tif")[1] == (None, None, None)


@pytest.mark.parametrize(("step", "cause"), [(100, "too different"), (1.9, "too large")])
def test_extreme_resampling_is_rejected(step, cause):
    with pytest.raises(ValueError, match=f"{cause}.*--no-resample-psf"):
        match_psf_spacing(np.ones((21, 21, 21)), (step,) * 3, (0.1,) * 3, print)
