import numpy as np
import pytest
import tifffile
import torch

import torchdenoise as td
from tests.support import photograph, plain
from torchdenoise.preprocess.missing import fill_by_mirroring

CLEAN = photograph(128, 128).numpy() * 255
NOISY = td.add_noise(torch.tensor(CLEAN), 10, seed=0).numpy()
ROWS, COLUMNS = np.indices(CLEAN.shape)
HOLES = {
    "a column": COLUMNS == 50,
    "a row and a column": (ROWS == 0) | (COLUMNS == 127),
    "a corner": ROWS + COLUMNS > 170,
    "all but a disk": np.hypot(ROWS - 64, COLUMNS - 64) > 40,
    "one in twenty": np.random.default_rng(0).random(CLEAN.shape) < 0.05,
}


def error(image, where):
    return 10 * np.log10(np.mean((np.asarray(image, float) - CLEAN)[where] ** 2))


@pytest.mark.parametrize("hole", HOLES.values(), ids=HOLES)
def test_holes_come_back_as_they_were_and_cost_the_rest_little(hole):
    values = np.resize(np.float32([np.nan, np.inf, -np.inf]), CLEAN.shape)
    result = td.denoise(np.where(hole, values, NOISY))
    np.testing.assert_array_equal(result[hole], values[hole])
    assert error(result, ~hole) < error(td.denoise(NOISY), ~hole) + 0.7


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_what_lies_under_a_mask_does_not_matter(dtype):
    hole, pixels = np.dstack([HOLES["a corner"]] * 3), np.dstack([NOISY + 99] * 3).astype(dtype)
    first, second = (
        td.denoise(
            np.ma.array(np.where(hole, value, pixels).astype(dtype), mask=hole, fill_value=7),
            channel_axis=-1,
        )
        for value in (0, 60000)
    )
    assert np.array_equal(first.mask, hole) and first.fill_value == 7 and first.dtype == dtype
    assert np.array_equal(first.compressed(), second.compressed())
    assert (second.data[hole] == 60000).all()


def test_a_hole_is_mirrored_from_its_nearest_edge(both_forms):
    x = torch.tensor([[1.0, 2, 3, 0, 0, 0, 0, 8, 9], [0.0] * 9])
    assert fill_by_mirroring(x, x == 0).tolist() == [[1, 2, 3, 3, 2, 9, 8, 8, 9]] * 2


def test_an_image_with_nothing_in_it_and_gradients_around_a_hole():
    assert td.denoise(torch.full((2, 8, 8), torch.nan)).isnan().all()
    x = torch.tensor(np.where(HOLES["a column"], np.nan, NOISY), requires_grad=True)
    td.denoise(x).nansum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("method", ["auto", "wavelet-threshold"])
@pytest.mark.parametrize(("value", "dtype"), [(-3.4e38, "f4"), (-32768, "i2"), (0, "u1")])
def test_a_geotiffs_nodata(value, dtype, method, cli, tmp_path):
    hole = HOLES["a corner"]
    image = np.where(hole, value, NOISY.round().clip(1, 255)).astype(dtype)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for step in (1, 2):
            tags = [(42113, "s", 0, str(value), True)]
            file.write(image[::step, ::step], subfiletype=step - 1, extratags=tags, metadata=None)
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--method", method)[0] == 0
    result, overview = (tifffile.imread(tmp_path / "b.tif", key=key) for key in (0, 1))
    assert np.array_equal(result == image[-1, -1], hole)
    assert error(result, ~hole) < error(image, ~hole) - 2
    assert np.array_equal(overview == image[-1, -1], hole[::2, ::2])
    assert overview[~hole[::2, ::2]].min() > -50
    sigma = float(cli("estimate", tmp_path / "a.tif")[1].split("\t")[-2])
    assert sigma == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize("hole", HOLES.values(), ids=HOLES)
def test_the_tensor_form_of_the_fill_equals_the_sparse_one(hole):
    x, missing = torch.tensor(NOISY)[None].repeat(2, 1, 1), torch.tensor(np.stack([hole, hole.T]))
    with plain():
        dense = fill_by_mirroring(x, missing)
    assert torch.equal(dense, fill_by_mirroring(x, missing))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "f4"])
def test_nodata_is_missing_as_nan_is(dtype):
    hole, pixels = HOLES["one in twenty"], NOISY.round().clip(1, 255)
    result = td.denoise(np.where(hole, 0, pixels).astype(dtype), nodata=0)
    expected = td.denoise(np.where(hole, np.nan, pixels))
    assert result.dtype == dtype and np.array_equal(result == 0, hole)
    assert np.abs(result - expected.clip(0, 255))[~hole & (expected > 1)].max() < 0.51


def test_nodata_on_the_command_line_and_a_wrong_one(cli, tmp_path):
    image = np.where(HOLES["a corner"], 0, NOISY.round().clip(1, 255)).astype("u2")
    np.save(tmp_path / "a.npy", image)
    assert cli("run", tmp_path / "a.npy", "-o", tmp_path / "b.npy", "--nodata", 0)[0] == 0
    assert np.array_equal(np.load(tmp_path / "b.npy"), td.denoise(image, nodata=0))
    with pytest.raises(TypeError, match="nodata must be a number"):
        td.denoise(image, nodata="black")
