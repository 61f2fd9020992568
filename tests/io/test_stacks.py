"""Microscope stacks, slides and maps, checked by reading the output with other readers."""

import json
import shutil
import struct
import xml.etree.ElementTree as ET

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.io.test_formats import UNCHANGED, WIENER, values, wiener
from tests.support import data_folder, noisy

STACK = values(5, np.uint16).transpose(2, 0, 1)
DENOISED = np.stack([wiener(page) for page in STACK])


def ome_xml(root, *files):
    """Return OME-XML with one plane for each of `files`, given as (name, UUID, IFD index)."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{index}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{uuid}</UUID></TiffData>'
        for z, (name, uuid, index) in enumerate(files)
    )
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:{root}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint16" SignificantBits="16" SizeX="26" SizeY="20" SizeZ="{len(files)}" SizeC="1" '
        f'SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
    )


def named_files(path):
    with tifffile.TiffFile(path) as file:
        return [
            node.get("FileName") for node in ET.fromstring(file.ome_metadata).iterfind(".//{*}UUID")
        ]


@pytest.mark.parametrize("inside", ["a.ome.tif", "before it was renamed.ome.tif"])
def test_ome_xml_gets_the_output_file_name(inside, cli, tmp_path):
    xml = ome_xml(1, *((inside, 1, index) for index in range(5)))
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK, description=xml, metadata=None)
    target = tmp_path / 'b & "ü".ome.tif'
    assert "warning" not in cli("run", tmp_path / "a.ome.tif", "-o", target, *WIENER)[2]
    assert named_files(target) == [target.name] * 5
    assert np.array_equal(tifffile.imread(target), DENOISED)


def test_links_between_ome_files_are_updated_or_give_a_warning(cli, tmp_path):
    for z in range(2):
        xml = ome_xml(z, ("0.ome.tiff", 0, 0), ("1.ome.tiff", 1, 0))
        tifffile.imwrite(tmp_path / f"{z}.ome.tiff", STACK[z], description=xml, metadata=None)
    assert (
        "warning" not in cli("run", tmp_path, "-o", tmp_path / "out", "--format", "tif", *WIENER)[2]
    )
    assert np.array_equal(tifffile.imread(tmp_path / "out/1.ome.tif"), DENOISED[:2])
    errors = cli("run", tmp_path / "0.ome.tiff", "-o", tmp_path / "alone.ome.tif", *WIENER)[2]
    assert "refers to 1.ome.tiff" in errors


@pytest.mark.parametrize("order", "<>")
def test_later_pages_of_an_imagej_stack_keep_their_tags(order, cli, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", byteorder=order) as file:
        for z, page in enumerate(STACK):
            text = "ImageJ=1.54\nimages=5\nslices=5\n" if z == 0 else f"plane {z}"
            file.write(page, description=text, metadata=None, extratags=[(65000, "d", 1, z / 3)])
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)
    with Image.open(tmp_path / "b.tif") as image:
        start = image.tag_v2[273][0]
        for z in range(1, 5):
            image.seek(z)
            assert (image.tag_v2[65000], image.tag_v2[270]) == (z / 3, f"plane {z}")
            assert np.array_equal(image, DENOISED[z])
    as_imagej_reads = np.fromfile(tmp_path / "b.tif", f"{order}u2", STACK.size, offset=start)
    assert np.array_equal(as_imagej_reads, DENOISED.ravel())


@pytest.mark.parametrize("options", [{"imagej": True, "byteorder": ">"}, {}])
def test_a_stack_with_one_directory(options, cli, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK, truncate=True, **options)
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)[0] == 0
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), DENOISED)
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:-9])
    assert "is truncated" in cli("run", tmp_path / "a.tif", "-o", tmp_path / "c.tif", *WIENER)[2]


def test_a_very_large_imagej_stack_gets_a_single_directory(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdenoise.io.formats.tiff.writing._MAX_CLASSIC_BYTES", 2000)
    tifffile.imwrite(tmp_path / "a.tif", STACK, imagej=True)
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert len(file.pages) == 1 and not file.is_bigtiff
        assert np.array_equal(file.asarray(), DENOISED)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_four_planes_that_tifffile_marked_as_rgba_are_all_denoised(cli, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK[:4], photometric="rgb", planarconfig="separate")
    assert "four planes" in cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)[2]
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), DENOISED[:4])


def test_a_noisy_alpha_channel_gives_a_warning_but_a_mask_does_not(cli, tmp_path):
    pixels = values(4)
    tifffile.imwrite(tmp_path / "dye.tif", pixels, photometric="rgb")
    pixels[..., 3] = np.add.outer(np.arange(20), np.arange(26)) * 5.3
    tifffile.imwrite(tmp_path / "fade.tif", pixels, photometric="rgb")
    (line,) = cli("run", tmp_path, "-o", tmp_path / "out", *WIENER)[2].splitlines()
    assert "dye.tif" in line and "is not denoised" in line


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_a_display_colour_table_is_preserved(name, cli, tmp_path):
    pixels, green = values(1), np.zeros((3, 256), "u2")
    green[1] = np.arange(256) * 257
    tifffile.imwrite(tmp_path / name, pixels, photometric="palette", colormap=green)
    cli("run", tmp_path / name, "-o", tmp_path / "out", *WIENER)
    with tifffile.TiffFile(tmp_path / "out" / name) as file:
        assert np.array_equal(file.asarray(), wiener(pixels))
        assert np.array_equal(file.pages[0].colormap, green)
    assert "colour table" in cli("run", tmp_path / name, "-o", tmp_path / "b.png", *WIENER)[2]


def halved(pixels):
    return pixels.reshape(len(pixels) // 2, 2, -1, 2, 3).mean((1, 3))


@pytest.mark.parametrize("kind", ["GDAL", "Aperio", "unmarked"])
def test_a_pyramid_of_pages_is_rebuilt_from_the_result(kind, cli, tmp_path):
    image, auxiliary = (noisy(3, 64, 96).clamp(0, 1).movedim(0, -1) * 255).byte().numpy(), values(3)
    text = "Aperio Image Library\n" * (kind == "Aperio") or None
    options = {"metadata": None, "tile": (32, 32), "description": text}
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(image, **options)
        file.write(image[::2, ::2], subfiletype=int(kind == "GDAL"), **options)
        if kind == "Aperio":
            file.write(auxiliary, subfiletype=1, metadata=None, description=f"{text}label 26x20")
        elif kind == "GDAL":
            auxiliary = image[..., 0] > 99
            file.write(auxiliary, subfiletype=4, photometric="mask", metadata=None)
    assert cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)[0] == 0
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        whole, half, *rest = (page.asarray() for page in file.pages)
        assert file.pages[1].is_tiled and file.pages[1].is_reduced == (kind == "GDAL")
    assert np.array_equal(whole, wiener(image)) and np.abs(half - halved(whole)).max() <= 0.5
    assert kind == "unmarked" or np.array_equal(*rest, auxiliary)
    status, _, errors = cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.png", *WIENER)
    assert status == 0 and "reduced-size copies" in errors


def test_copies_that_follow_a_stack_are_not_made_from_its_last_page(cli, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for step in (1, 2):
            for page in STACK[:2]:
                file.write(page[::step, ::step], subfiletype=step - 1, metadata=None)
    errors = cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *UNCHANGED)[2]
    assert "as separate images" in errors
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif", key=2), STACK[0, ::2, ::2])


def test_scanimages_header_is_kept(cli, tmp_path):
    text = b"SI.hChannels.channelSave = 1\n\0"
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as file:
        file.filehandle.write(struct.pack("<4I", 117637889, 3, len(text), 0) + text)
        file.write(STACK, metadata=None, software="SI.", photometric="minisblack")
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)
    with open(tmp_path / "b.tif", "rb") as file:
        assert tifffile.read_scanimage_metadata(file)[0] == {"SI.hChannels.channelSave": 1}


def test_an_old_scanimage_file_keeps_equally_spaced_pages(cli, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in [*STACK, *STACK]:
            file.write(page, description="state.acq.numberOfFrames=10", metadata=None)
    cli("run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", *WIENER)
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), [*DENOISED, *DENOISED])


@pytest.mark.parametrize("pattern", ["*MMStack*", "multi-channel*", "hela*"])
def test_real_stacks_under_a_new_name_beside_their_source(pattern, cli, tmp_path):
    source = shutil.copy(next(data_folder().glob(f"formats/microscopy/{pattern}")), tmp_path)
    status, _, errors = cli("run", source, "-o", tmp_path / "clean.ome.tif", *WIENER)
    assert status == 0 and "OME" not in errors
    with (
        tifffile.TiffFile(source) as before,
        tifffile.TiffFile(tmp_path / "clean.ome.tif") as after,
    ):
        if pattern == "hela*":  # Three fluorescence channels, stored as RGB.
            expected = np.stack([wiener(dye) for dye in np.moveaxis(before.asarray(), -1, 0)], -1)
        else:
            expected = np.stack([wiener(page.asarray()) for page in before.pages])
        assert np.array_equal(after.asarray(), expected.reshape(before.series[0].shape))
        assert not after.is_ome or set(named_files(tmp_path / "clean.ome.tif")) == {"clean.ome.tif"}
        if before.is_micromanager:
            old, new = (dict(file.micromanager_metadata) for file in (before, after))
            assert list(new.pop("IndexMap")[:, 4]) == [page.offset for page in after.pages]
            assert json.dumps(new) == json.dumps({k: v for k, v in old.items() if k != "IndexMap"})


@pytest.mark.parametrize("form", ["ome", "imagej", "inverted", "predicted"])
def test_dtype_option_writes_floats(form, cli, tmp_path):
    options = {
        "ome": {"description": ome_xml(1, *(("a.tif", 1, z) for z in range(5))), "metadata": None},
        "imagej": {"imagej": True},
        "inverted": {"photometric": "miniswhite"},
        "predicted": {"compression": "zlib", "predictor": True},
    }[form]
    tifffile.imwrite(tmp_path / "a.tif", STACK, **options)
    args = "run", tmp_path / "a.tif", "-o", tmp_path / "b.tif", "--dtype", "float32", *WIENER
    assert cli(*args)[0] == 0
    shown = 65535 - STACK if form == "inverted" else STACK
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert np.array_equal(file.asarray(), [wiener(page.astype("f4")) for page in shown])
        assert file.pages[0].photometric == 1
        assert form != "ome" or 'Type="float" SizeX' in file.ome_metadata
