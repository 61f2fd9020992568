"""`denoise` of Dask arrays equals that of the same arrays in memory."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from dask.callbacks import Callback

import torchdenoise as td
from tests.support import ROOT, close, estimate_may_be_doubtful, noisy, photograph, solids


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_equal_to_in_memory(x, chunks, *arguments, **options):
    lazy = td.denoise(da.from_array(x, chunks, asarray=False), *arguments, **options)
    assert isinstance(lazy, da.Array) and (lazy.shape, lazy.dtype) == (x.shape, x.dtype)
    result, expected = lazy.compute(), td.denoise(x, *arguments, **options)
    np.testing.assert_allclose(result, expected, atol=5e-5 if x.dtype.kind == "f" else 1, rtol=0)
    return result


def test_noise_that_changes_across_the_image_shows_no_seams():
    x = td.add_noise(
        photograph(32, 500).repeat(1, 2), torch.linspace(0.02, 0.2, 1000)[None], seed=0
    )
    assert_equal_to_in_memory(x.numpy(), (20, 150))


def test_a_large_image_is_measured_on_the_same_strips(monkeypatch):
    monkeypatch.setattr("torchdenoise.tiling.strips._COUNT", 2)
    assert_equal_to_in_memory(noisy(24, 500).numpy(), 100)


def test_a_batch_in_colour_with_a_sigma_for_each_image():
    x = (noisy(2, 2, 3, 16, 20) * 200).clamp(0, 255).byte().movedim(2, -1).numpy()
    assert_equal_to_in_memory(x, (1, 2, 8, 8, 1), [0, 10, 20, 30], channel_axis=-1)


def test_a_noise_map_and_a_profile():
    x = noisy(16, 500)
    assert_equal_to_in_memory(x.numpy(), 100, np.linspace(0, 0.2, 500)[None], strength=1.2)
    assert_equal_to_in_memory(x.numpy(), 100, td.AutoDenoiser().noise_profile(x))


def test_unrelated_channels_and_a_mosaic():
    assert_equal_to_in_memory(
        (noisy(3, 40, 40) * torch.tensor([[[1]], [[40]], [[1]]])).numpy() / 40, 20
    )
    mosaic = noisy(33, 500, sigma=0.03).repeat(1, 5)[:, :2401]
    mosaic[::2, ::2] *= 0.5
    assert_equal_to_in_memory(mosaic.numpy(), 300, color="mosaic")


def test_missing_values_come_back():
    x = noisy(16, 500).numpy()
    x[4:8, 220:230] = np.nan
    masked = np.ma.array(x, mask=x > 0.9)
    assert np.array_equal(assert_equal_to_in_memory(masked, 100).mask, masked.mask)


@estimate_may_be_doubtful
def test_a_volume():
    x = td.add_noise(solids(130, 16, 20), torch.linspace(0.05, 0.15, 130)[:, None, None], seed=0)
    assert_equal_to_in_memory(x.numpy(), (30, 8, 20), spatial_dims=3)


def test_a_computed_array_is_denoised_as_its_values_are():
    lazy = 0.5 + 0.1 * da.random.default_rng(0).standard_normal((2, 16, 500), chunks=(1, 8, 90))
    for source in (lazy, lazy.persist(), lazy[::-1].rechunk(70)[::-1]):
        part = td.denoise(source)[:, :, 300:].compute()
        np.testing.assert_allclose(part, td.denoise(lazy.compute())[:, :, 300:], atol=2e-5)


def test_what_is_held_at_once_does_not_grow_with_the_array(monkeypatch):
    monkeypatch.setattr(td.AutoDenoiser, "_apply_in_tiles", lambda self, x, *_: x)
    held = {}

    def watch(key, result, graph, state, worker):
        sizes = (getattr(value, "nbytes", 0) for value in state["cache"].values())
        held[depth] = max(held.get(depth, 0), sum(sizes))

    for depth in (500, 5000):
        x = da.random.default_rng(0).random((depth, 8, 8), chunks=(50, 8, 8))
        with Callback(posttask=watch):
            td.denoise(x, 0.1, spatial_dims=3).sum().compute()
    assert held[5000] < 2 * held[500]


def test_results_of_one_array_are_not_mistaken_for_each_other():
    x, cases = noisy(16, 20).numpy(), [{"sigma": 0.05}, {"sigma": 0.2}, {"strength": 0.5}, {}]
    results = dask.compute(*(td.denoise(da.from_array(x), **options) for options in cases))
    for result, options in zip(results, cases, strict=True):
        np.testing.assert_allclose(result, td.denoise(x, **options), atol=1e-5)


def test_nothing_is_read_until_it_is_asked_for_and_slips_are_named_at_once():
    def unread(block):
        raise AssertionError("it was read")

    x = da.zeros((40, 40, 3), chunks=20).map_blocks(unread, meta=np.empty((0, 0, 0)))
    assert td.denoise(x, channel_axis=-1).chunks == x.chunks
    assert td.denoise(x[:0], channel_axis=-1).shape == (0, 40, 3)
    with pytest.raises(ValueError, match="channel_axis"):
        td.denoise(x)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        td.denoise(x[x[:, 0, 0] > 0], channel_axis=-1)
    with pytest.raises(TypeError, match="bool"):
        td.denoise(x > 0, channel_axis=-1)


@pytest.mark.thorough
@estimate_may_be_doubtful
def test_the_recipe_from_zarr_to_zarr_on_two_worker_processes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = td.add_noise((solids(130, 24, 24) * 2000).short(), 200, seed=0).numpy()
    zarr.array(x, chunks=(32, 24, 24), store="noisy.zarr")
    text = (ROOT / "docs/scientific-formats.md").read_text("utf-8")
    (recipe,) = [code for code in re.findall(r"```python\n(.*?)```", text, re.S) if "zarr" in code]
    with dask.config.set(scheduler=None):
        exec(recipe, {"td": td, "__name__": "__main__"})
    assert np.abs(zarr.open("clean.zarr")[:] - td.denoise(x, spatial_dims=3)).max() <= 1


@pytest.mark.parametrize("lazy", [True, False])
def test_a_lazy_sigma_map_follows_the_channel_axis(lazy):
    x, sigma = noisy(3, 24, 30), 0.05 + 0.1 * torch.rand(3, 24, 30)
    image, levels = (values.movedim(0, -1).numpy() for values in (x, sigma))
    image = da.from_array(image) if lazy else image
    result = td.denoise(image, da.from_array(levels), channel_axis=-1)
    close(td.denoise(x, sigma).movedim(0, -1), np.asarray(result))


def test_another_denoiser_and_nodata():
    x = noisy(16, 500).numpy()
    x[4:8, 220:230] = -9
    result = assert_equal_to_in_memory(x, 100, denoiser=td.ModifiedWiener(), nodata=-9)
    assert np.array_equal(result == -9, x == -9)
    with pytest.raises(ValueError, match=r"td\.Tiled\(module, halo="):
        td.denoise(da.from_array(x), denoiser=torch.nn.Identity())
