"""Classifying pages as copies, slices or separate images, also with split or stale metadata."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from tests.cli.test_volumes import MEDIAN, median_along, pixels
from tests.io.test_formats import UNCHANGED, WIENER, wiener
from torchdenoise.io.formats import read_pages

OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
DATA = pixels(2, 2, 4, 2, 8, 9)  # Position, T, Z, C, Y, X.


def stored_pages(path):
    with tifffile.TiffFile(path, is_ome=False) as file:
        return [page.asarray() for page in file.pages]


def scene(seed):
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 4)
    return (1000 + 2000 * smooth + rng.normal(0, 20, smooth.shape)).astype("u2")


def page_by_page(x):
    return median_along(x[..., None, :, :], -3)[..., 0, :, :]


@pytest.mark.parametrize(
    ("ome", "seed", "options"),
    [
        (True, 0, {}),
        (True, 0, {"subfiletype": 1}),
        (False, 0, {}),
        (False, 1, {"metadata": None}),
        (False, 1, {"metadata": None, "subfiletype": 1}),
    ],
)
def test_a_described_or_dissimilar_page_is_a_separate_image(cli, tmp_path, ome, seed, options):
    second = scene(seed)[::2, ::2]
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as file:
        file.write(scene(0), tile=(32, 32), **options | {"subfiletype": 0})
        file.write(second, tile=(32, 32), **options)
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)[0] == 0
    assert np.array_equal(stored_pages(tmp_path / "b.tif")[1], wiener(second))


@pytest.mark.parametrize("options", [{"metadata": None}, {"subfiletype": 1}])
@pytest.mark.parametrize("kernel", ["NEAREST", "BOX", "BILINEAR", "LANCZOS"])
def test_a_pyramid_is_rebuilt_whatever_filter_made_it(cli, tmp_path, kernel, options):
    image = Image.fromarray(scene(0).astype("f4"))
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(scene(0), tile=(32, 32), **options | {"subfiletype": 0})
        for side in (64, 32, 16):
            level = np.array(image.resize((side, side), Image.Resampling[kernel]))
            file.write(level.round().astype("u2"), tile=(32, 32), **options)
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)
    whole, *levels = stored_pages(tmp_path / "b.tif")
    for level in levels:
        means = whole.reshape(len(level), -1, len(level), 128 // len(level)).mean((1, 3))
        assert np.abs(level - means).max() <= 0.51


def write_data_set(folder, split, xml_in="all", uuids=True):
    """Write DATA as one file per index along the axis `split`. Return the paths in order."""
    folder.mkdir()
    planes, images = {}, ["", ""]
    for p, t, z, c in np.ndindex(DATA.shape[:4]):
        k = (p, t, z, c)["PTZC".index(split)]
        images[p] += (
            f'<TiffData IFD="{len(planes.setdefault(k, []))}" FirstT="{t}" FirstZ="{z}" '
            f'FirstC="{c}"><UUID FileName="{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        )
        planes[k].append(DATA[p, t, z, c])
    body = "".join(
        f'<Image ID="Image:{p}"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" '
        f'SizeZ="4" SizeC="2" SizeT="2">{blocks}</Pixels></Image>'
        for p, blocks in enumerate(images)
    )
    if xml_in.endswith(".ome"):
        (folder / xml_in).write_text(f"{OME}>{body}</OME>")
    for k, pages in planes.items():
        name = f"{k}.ome.tif"
        inside = body if xml_in in ("all", name) else f'<BinaryOnly MetadataFile="{xml_in}"/>'
        xml = OME + f' UUID="urn:uuid:{k}"' * uuids + f">{inside}</OME>"
        tifffile.imwrite(folder / name, np.array(pages), description=xml, metadata=None)
    return [folder / f"{k}.ome.tif" for k in planes]


def read_data_set(folder, split):
    axis = "PTZC".index(split)
    shape = np.delete(DATA.shape, axis)
    paths = sorted(folder.glob("*.tif"))
    return np.stack([np.reshape(stored_pages(path), shape) for path in paths], axis)


@pytest.mark.parametrize("xml_in", ["all", "0.ome.tif", "set.companion.ome"])
@pytest.mark.parametrize("split", "PTZC")
def test_a_data_set_that_is_split_over_files(cli, tmp_path, split, xml_in):
    first, *_ = write_data_set(tmp_path / "in", split, xml_in)
    if xml_in == "all":  # tifffile agrees that the files hold this array.
        assert np.array_equal(tifffile.imread(first, series=1), DATA[1].swapaxes(1, 2))
    status, _, err = cli("run", tmp_path / "in", "-o", tmp_path / "out", *MEDIAN)
    assert status == 0 and ("only one slice" in err) == (split == "Z")
    expected = page_by_page(DATA) if split == "Z" else median_along(DATA, 2)
    assert np.array_equal(read_data_set(tmp_path / "out", split), expected)


@pytest.mark.parametrize("uuids", [True, False])
@pytest.mark.parametrize("renamed", [1, 2])
def test_renamed_files_of_a_data_set(cli, tmp_path, uuids, renamed):
    for path in write_data_set(tmp_path / "in", "T", uuids=uuids)[:renamed]:
        path.rename(path.with_name(f"{path.name[0]} new.tif"))
    assert cli("run", tmp_path / "in", "-o", tmp_path / "out", *MEDIAN)[0] == 0
    assert np.array_equal(read_data_set(tmp_path / "out", "T"), median_along(DATA, 2))


@pytest.mark.parametrize("content", [None, "<OME"])
def test_without_its_metadata_file_each_page_is_restored_alone(cli, tmp_path, content):
    write_data_set(tmp_path / "in", "T", "set.companion.ome")
    companion = tmp_path / "in/set.companion.ome"
    companion.write_text(content) if content else companion.unlink()
    status, _, err = cli("run", tmp_path / "in", "-o", tmp_path / "out", *MEDIAN)
    assert status == 0 and "cannot be read" in err and (content or "ome is missing" in err)
    assert np.array_equal(read_data_set(tmp_path / "out", "T"), page_by_page(DATA))


def test_an_axis_that_ome_folds_into_z_is_not_mixed_in(cli, tmp_path):
    x = pixels(4, 2, 8, 9)
    tifffile.imwrite(tmp_path / "a.ome.tif", x, metadata={"axes": "ZAYX"})
    cli("run", tmp_path / "a.ome.tif", "-o", tmp_path / "b.ome.tif", *MEDIAN)
    assert np.array_equal(tifffile.imread(tmp_path / "b.ome.tif"), median_along(x, 0))


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("axes", ["ZYX", "ZCYX"])
@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped", "truncate"])
def test_pages_cut_from_a_stack(cli, tmp_path, kind, axes, count):
    whole, source = pixels(*(6, 2)[: len(axes) - 2], 8, 9), tmp_path / "a.tif"
    tifffile.imwrite(source, whole, metadata={"axes": axes}, **{kind: True})
    x, text = whole.reshape(-1, 8, 9)[1 : 1 + count], tifffile.tiffcomment(source)
    tifffile.imwrite(source, x, description=text, metadata=None)
    assert cli("run", source, "-o", tmp_path / "b.tif", *WIENER)[::2] == (0, "")
    assert np.array_equal(stored_pages(tmp_path / "b.tif"), [wiener(page) for page in x])
    assert cli("run", tmp_path / "b.tif", "-o", tmp_path / "again.tif", *UNCHANGED)[0] == 0
    status, _, err = cli("run", source, "-o", tmp_path / "c.tif", *MEDIAN)
    assert status == 0 and f"describes {whole.size // 72} pages, but the file has {count}" in err
    expected = median_along(x, 0) if axes == "ZYX" else page_by_page(x)
    assert np.array_equal(stored_pages(tmp_path / "c.tif"), expected)


@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.8])
@pytest.mark.parametrize("truncate", [True, False])
@pytest.mark.parametrize("imagej", [True, False])
def test_a_truncated_stack_is_still_refused(cli, tmp_path, imagej, truncate, fraction):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, pixels(6, 32, 32), imagej=imagej, truncate=truncate)
    source.write_bytes(source.read_bytes()[: int(fraction * source.stat().st_size)])
    status, _, err = cli("run", source, "-o", tmp_path / "b.tif", *WIENER)
    assert status == 1 and "file is truncated" in err


@pytest.mark.parametrize("planar", [True, False])
def test_the_colours_of_an_rgb_page_are_not_slices(cli, tmp_path, planar):
    x, options = pixels(3, 8, 9), {"photometric": "rgb", "metadata": None if planar else {}}
    tifffile.imwrite(tmp_path / "a.tif", x if planar else np.moveaxis(x, 0, -1), **options)
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *MEDIAN)
    result = tifffile.imread(tmp_path / "b.tif")
    assert np.array_equal(result if planar else np.moveaxis(result, -1, 0), page_by_page(x))


def test_vendor_channels_do_not_form_a_volume(tmp_path):
    text = "<PerkinElmer-QPI-ImageDescription></PerkinElmer-QPI-ImageDescription>"
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in pixels(5, 8, 9):
            file.write(page, software="PerkinElmer-QPI", description=text, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert file.series[0].axes == "CYX"
    assert not any(page.geometry.volume for page in read_pages(tmp_path / "a.tif", 100))
