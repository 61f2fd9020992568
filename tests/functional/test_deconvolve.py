"""`deconvolve`, with and without a PSF."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import torch
import xarray
from PIL import Image

import torchdenoise as td
from tests.support import aligned_gain, close, photograph, shaken, solids

DISK = td.psf.disk(2)


def blurred(*size):
    return td.add_noise(td.psf.blur(photograph(*size), DISK), 0.01, seed=0)


def test_a_shaken_photograph_is_restored_with_nothing_given():
    y, truth, _ = shaken()
    assert aligned_gain(td.deconvolve(y), y, truth) > 4


@pytest.mark.parametrize("name", ["camera", "ascent"])
def test_a_sharp_photograph_is_returned_unchanged_with_a_note(name):
    sharp = photograph(160, 160, name)
    with pytest.warns(UserWarning, match="no blur was found"):
        assert torch.equal(td.deconvolve(sharp), sharp)


def test_a_wrong_psf_draws_a_warning():
    y = shaken(td.psf.motion(11, 30))[0]
    with pytest.warns(UserWarning, match="PSF does not explain"):
        td.deconvolve(y, td.psf.motion(15, 120))


@pytest.mark.parametrize("other", [torch.ones(1, 1), td.psf.motion(5, 100)])
def test_uneven_blur_draws_a_warning(other):
    y, _, psf = shaken(side=256)
    y[:, 160:] = shaken(other, side=256)[0][:, 160:]
    with pytest.warns(UserWarning, match="PSF does not explain"):
        td.deconvolve(y, psf)


@pytest.mark.parametrize("kind", [None, td.ForWaRD, partial(td.RichardsonLucy, iterations=3)])
def test_with_a_psf_it_is_the_deblurrer(kind):
    y, module = blurred(64, 64), (kind or td.PlugAndPlayDeconvolution)(DISK)
    close(td.deconvolve(y, DISK, deblurrer=kind), module(y))
    close(td.deconvolve(y, DISK, deblurrer=kind, sigma=0.02), module(y, 0.02))


def test_another_deblurrer_can_use_the_estimated_psf():
    y, truth, _ = shaken()
    assert aligned_gain(td.deconvolve(y, deblurrer=td.ForWaRD), y, truth) > 3


def test_every_kind_of_image_comes_back_as_that_kind():
    y = (255 * blurred(48, 56).expand(3, -1, -1)).round().clamp(0, 255).byte()
    deblur = partial(td.deconvolve, psf=DISK, deblurrer=td.ForWaRD)
    expected, array = deblur(y).movedim(0, -1).numpy(), y.movedim(0, -1).numpy()
    np.testing.assert_array_equal(deblur(array, channel_axis=-1), expected, strict=True)
    np.testing.assert_array_equal(np.array(deblur(Image.fromarray(array))), expected)
    labelled = deblur(xarray.DataArray(array, dims=("y", "x", "c")), channel_axis=-1)
    assert labelled.dims == ("y", "x", "c") and (labelled.values == expected).all()
    assert deblur(torch.empty(0, 1, 8, 8)).shape == (0, 1, 8, 8)


def test_each_image_of_a_batch_can_have_its_own_psf():
    psfs = torch.stack([td.psf.gaussian(width, 9) for width in (1, 2)])[:, None]
    y = td.add_noise(td.psf.blur(photograph(48, 48).expand(2, 1, -1, -1), psfs), 0.01)
    close(td.deconvolve(y, psfs, deblurrer=td.ForWaRD), td.ForWaRD(psfs)(y), 1e-4)


def test_nodata_is_treated_as_nan():
    y = blurred(64, 64)
    y[20:30, 20:40] = torch.nan
    expected = td.deconvolve(y, DISK).nan_to_num(-9999)
    close(td.deconvolve(y.nan_to_num(-9999), DISK, nodata=-9999), expected)


def test_a_volume_is_deblurred_with_a_given_psf():
    psf, truth = td.psf.gaussian(1.2, spatial_dims=3), solids(16, 40, 40)
    y = td.add_noise(td.psf.blur(truth, psf, spatial_dims=3), 0.01)
    result = td.deconvolve(y, psf, spatial_dims=3)
    assert (result - truth).square().mean() < 0.5 * (y - truth).square().mean()


def test_a_complex_image_gets_the_wiener_filter():
    y = blurred(48, 48) * (0.6 + 0.8j)
    torch.testing.assert_close(td.deconvolve(y, DISK), td.WienerDeconvolution(DISK)(y))


def test_a_large_image_is_tiled(monkeypatch):
    y, seen = blurred(64, 400), []
    whole = td.deconvolve(y, DISK, deblurrer=td.ForWaRD)
    monkeypatch.setattr("torchdenoise.functional.deblurring._TILE", {2: 140})
    monkeypatch.setattr(
        "torchdenoise.functional.deconvolve.over_tiles", lambda tiles: seen.extend(tiles) or tiles
    )
    assert 45 < td.psnr(td.deconvolve(y, DISK, deblurrer=td.ForWaRD), whole) < 150
    assert len(seen) > 1


def test_a_dask_array_is_deblurred_lazily_in_chunks():
    y = blurred(96, 300)
    lazy = td.deconvolve(da.from_array(y.numpy(), (96, 150)), DISK, deblurrer=td.ForWaRD)
    assert isinstance(lazy, da.Array) and lazy.dtype == np.float32
    assert td.psnr(torch.from_numpy(lazy.compute()), td.ForWaRD(DISK)(y)) > 42


def test_the_psf_of_a_dask_array_is_estimated():
    y, truth, _ = shaken()
    result = td.deconvolve(da.from_array(y.numpy(), 100)).compute()
    assert aligned_gain(torch.from_numpy(result), y, truth) > 4


@pytest.mark.parametrize("fill", [0.0, 4.0])
def test_a_constant_margin_is_taken_as_missing(fill):
    rows, columns = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    valid, truth = (columns - rows // 3 - 35).abs() < 30, 2 + photograph(96, 96)
    y = torch.where(valid, 2 + blurred(96, 96), fill)
    with pytest.warns(UserWarning, match="constant margin"):
        result = td.deconvolve(y, DISK)
    with pytest.warns(UserWarning, match="PSF does not explain"):
        overruled = td.deconvolve(y, DISK, border="no-fill")
    before, after, without = ((x - truth)[valid].square().mean() for x in (y, result, overruled))
    assert after < 0.6 * before and without > before and (result[~valid] == fill).all()


def test_a_flat_background_that_was_blurred_is_not_a_margin():
    truth = torch.zeros(64, 64)
    truth[20:44, 20:44] = 1
    y = td.psf.blur(truth, DISK).round(decimals=3)
    close(td.ForWaRD(DISK)(y), td.ForWaRD(DISK, border="no-fill")(y), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spatial_dims": 3}, "volume cannot be estimated"),
        ({"psf": DISK, "size": 9}, "psf or size"),
        ({"deblurrer": td.ForWaRD(DISK)}, "must be a class"),
        ({"border": "mirror"}, "border must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.deconvolve(torch.rand(3, 16, 16), **arguments)


@pytest.mark.parametrize("size", [(1, 1), (2, 60), (60, 60)])
def test_a_constant_image_stays_constant(size):
    close(td.deconvolve(torch.full(size, 3.0), DISK), torch.full(size, 3.0))
