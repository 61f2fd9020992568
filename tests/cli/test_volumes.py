"""`--spatial-dims 3`: grouping pages into volumes, and restoring volumes in slabs."""

import numpy as np
import pytest
import tifffile
import torch

import torchdenoise as td
from tests.support import data_folder, estimate_may_be_doubtful, solids
from torchdenoise.cli import stacks

MEDIAN = "--method", "median-filter", "--spatial-dims", 3


def pixels(*shape):
    return np.random.default_rng(0).integers(0, 4000, shape, "u2")


def median_along(x, axis):
    volumes = torch.tensor(np.moveaxis(x, axis, -3).astype("f4")).unsqueeze(-4)
    return np.moveaxis(td.MedianFilter(spatial_dims=3)(volumes).squeeze(-4).numpy(), -3, axis)


@pytest.mark.parametrize(
    ("axes", "depth", "options"),
    [
        ("TZCYX", "Z", {"imagej": True}),
        ("TCYX", "T", {"imagej": True}),
        ("ZCYX", "Z", {"imagej": True, "truncate": True}),
        ("CZTYX", "Z", {"ome": True}),
        ("ZTCYX", "Z", {"ome": True, "compression": "zlib"}),
        ("CTYX", "T", {"ome": True}),
        ("ZCYX", "Z", {}),
    ],
)
def test_depth_is_z_or_else_time_and_no_other_axis_is_mixed_in(cli, tmp_path, axes, depth, options):
    x = pixels(*(2, 5, 3)[-len(axes) + 2 :], 8, 9)
    source, target = tmp_path / "a.tif", tmp_path / "b.tif"
    tifffile.imwrite(source, x, photometric="minisblack", metadata={"axes": axes}, **options)
    status, _, err = cli("run", source, "-o", target, *MEDIAN)
    assert status == 0 and "warning" not in err
    assert np.array_equal(tifffile.imread(target), median_along(x, axes.index(depth)))


@pytest.mark.parametrize("how", ["shaped", "bare", "one by one", "npy"])
def test_unnamed_axes_are_treated_as_depth_with_a_warning(cli, tmp_path, how):
    x, name = pixels(6, 8, 9), "a.npy" if how == "npy" else "a.tif"
    if how == "npy":
        np.save(tmp_path / name, x)
    elif how == "one by one":
        for page in x:
            tifffile.imwrite(tmp_path / name, page, append=True)
    else:
        tifffile.imwrite(tmp_path / name, x, metadata={} if how == "shaped" else None)
    status, _, err = cli("run", tmp_path / name, "-o", tmp_path / "b.npy", *MEDIAN)
    assert status == 0 and "6 pages" in err and "treated as Z slices" in err
    assert np.array_equal(np.load(tmp_path / "b.npy"), median_along(x, 0))


@pytest.mark.parametrize(
    ("shape", "axes"), [((3,), "Z"), ((3,), None), ((4,), None), ((5, 3), "TZ")]
)
def test_a_thin_stack_that_is_stored_as_colour(cli, tmp_path, shape, axes):
    x, options = pixels(*shape, 8, 9), {"photometric": "rgb", "planarconfig": "separate"}
    tifffile.imwrite(
        tmp_path / "a.tif", x, metadata={"axes": f"{axes}YX"} if axes else {}, **options
    )
    status, _, err = cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *MEDIAN)
    assert status == 0 and ("treated as Z slices" in err) == (axes is None)
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), median_along(x, -3))


def test_channels_alone_do_not_form_a_volume(cli, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", x := pixels(5, 8, 9), imagej=True, metadata={"axes": "CYX"}
    )
    status, _, err = cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *MEDIAN)
    assert status == 0 and "no depth or time axis" in err
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), median_along(x[:, None], 1)[:, 0])


@pytest.mark.parametrize(
    "name", ["multi-channel-z-series.ome.tif", "181003_multi_pos_time_course_1_MMStack.ome.tif"]
)
def test_real_stacks(cli, tmp_path, name):
    source = data_folder() / "formats/microscopy" / name
    assert cli("run", source, "-o", tmp_path / name, *MEDIAN)[0] == 0
    with (
        tifffile.TiffFile(source, is_mmstack=False) as before,
        tifffile.TiffFile(tmp_path / name, is_mmstack=False) as after,
    ):
        for old, new in zip(before.series, after.series, strict=True):
            assert np.array_equal(new.asarray(), median_along(old.asarray(), -3))


@estimate_may_be_doubtful
def test_slabs_match_the_whole_volume_with_bounded_memory(cli, tmp_path, monkeypatch):
    x = td.add_noise(solids(200, 16, 16), 0.1, seed=0).numpy()
    tifffile.imwrite(tmp_path / "a.tif", x, imagej=True, metadata={"axes": "ZYX"})
    monkeypatch.setattr(stacks, "_SLAB_VALUES", 1)
    held, restore = [], stacks._Volume._restore
    monkeypatch.setattr(
        stacks._Volume,
        "_restore",
        lambda v, *rest: (held.append(len(v.colours)), restore(v, *rest)),
    )
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--spatial-dims", 3)[0] == 0
    assert len(held) > 2 and max(held) <= 100
    expected = td.denoise(x, spatial_dims=3)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "b.tif"), expected, atol=1e-4)


@pytest.mark.parametrize("psf", ["psf.tif", "psf.npy", "gaussian:1.5,1"])
def test_deblur_accepts_a_3d_psf(cli, tmp_path, monkeypatch, psf):
    monkeypatch.chdir(tmp_path)
    kernel, clean = td.psf.gaussian((1.5, 1, 1), spatial_dims=3), solids(16, 32, 32)
    tifffile.imwrite("psf.tif", kernel.numpy())
    np.save("psf.npy", kernel.numpy())
    x = td.add_noise(td.psf.blur(clean, kernel, spatial_dims=3), 0.005, seed=0)
    tifffile.imwrite("a.tif", x.numpy(), metadata={"axes": "ZYX"})
    args = "deblur", "a.tif", "-o", "b.tif", "--psf", psf, "--method", "wiener"
    status, _, err = cli(*args, "--spatial-dims", 3)
    assert status == 0 and "warning" not in err
    assert td.psnr(torch.tensor(tifffile.imread("b.tif")), clean) > td.psnr(x, clean) + 3


def test_dimension_mismatches_give_clear_errors(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", pixels(5, 8, 9))
    td.save(td.LocalWiener(), "m.safetensors")
    for args, message in [
        (("run", "--spatial-dims", 3, "--method", "dirichlet-adaptive-filter"), "two-dimensional"),
        (("run", "--spatial-dims", 3, "--model", "m.safetensors"), "--spatial-dims 2"),
        (("deblur", "--spatial-dims", 3, "--psf", "disk:3"), "gaussian:3,1.5"),
        (("deblur", "--psf", "a.tif"), "--spatial-dims 3"),
    ]:
        status, _, err = cli(*args, "a.tif", "-o", "b.tif")
        assert status == 1 and message in err
