"""Files come back with the same pixels, depth and metadata, as other readers see them."""

import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import torchdenoise as td
from tests.support import data_folder, noisy

UNCHANGED = "--method", "local-wiener", "--sigma", 0
WIENER = "--method", "local-wiener"
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
STORAGE_TAGS = {
    "StripOffsets",
    "StripByteCounts",
    "TileOffsets",
    "TileByteCounts",
    "RowsPerStrip",
    "Compression",
    "ColorMap",
}


def values(channels, dtype=np.uint8):
    max_value = np.iinfo(dtype).max if np.dtype(dtype).kind in "ui" else 1
    image = noisy(channels, 20, 26).clamp(0, 1).movedim(0, -1).double()
    pixels = (image * max_value).numpy().astype(dtype)
    return np.ascontiguousarray(pixels.squeeze())


def wiener(pixels):
    x = torch.from_numpy(np.atleast_3d(pixels).copy()).movedim(-1, 0)
    return td.LocalWiener()(x).movedim(0, -1).numpy().squeeze()


def metadata_options(orientation=6):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "José".encode(), 34665: {34855: 3200}})
    return {"exif": exif.tobytes(), "icc_profile": ICC, "dpi": (254, 254)}


def assert_same(source, result):
    if source.suffix.lower() in (".tif", ".tiff"):
        return assert_same_tiff(source, result)
    with Image.open(source) as before, Image.open(result) as after:
        assert (before.format, before.mode, before.size) == (after.format, after.mode, after.size)
        for key in ("icc_profile", "exif", "xmp", "gamma", "comment", "Title"):
            assert before.info.get(key) == after.info.get(key), key
        if any(before.info.get("dpi", ())):
            assert after.info["dpi"] == pytest.approx(before.info["dpi"], abs=0.5)
        a, b = (np.array(i.convert("RGBA") if i.mode == "P" else i, float) for i in (before, after))
        lossy = before.format == "JPEG" or b"VP8 " in source.read_bytes()[:64]
        assert np.abs(a - b).mean() <= (2 if lossy else 0)
    if source.suffix == ".png":
        assert source.read_bytes()[24:26] == result.read_bytes()[24:26]  # Depth and colour type.
        assert np.array_equal(imagecodecs.imread(source), imagecodecs.imread(result))


def assert_same_tiff(source, result):
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(result) as after:
        assert before.byteorder == after.byteorder
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.ome_metadata == before.ome_metadata
        assert [(s.kind, s.shape) for s in after.series] == [
            (s.kind, s.shape) for s in before.series
        ]
        for a, b in zip(before.pages, after.pages, strict=True):
            a, b = a.aspage(), b.aspage()
            assert a.bitspersample == b.bitspersample
            shown = [
                p.asarray() if p.colormap is None else p.colormap.T[p.asarray() * 1] >> 8
                for p in (a, b)
            ]
            assert shown[0].dtype == shown[1].dtype and np.array_equal(*shown)
            for tag in a.tags.values():
                default = tag.name in (
                    "FillOrder",
                    "BitsPerSample",
                    "PlanarConfiguration",
                    "SampleFormat",
                    "NewSubfileType",
                ) or (tag.name == "Predictor" and tag.value == 1)
                if tag.name not in STORAGE_TAGS and not (default and tag.code not in b.tags):
                    values = (
                        [t.value for t in p.tags.values() if t.code == tag.code] for p in (b, a)
                    )
                    np.testing.assert_equal(*values, tag.name)


def test_every_sample_file(cli, tmp_path):
    folder, fax = data_folder() / "formats", hasattr(imagecodecs, "ccittfax4_decode")
    status, _, errors = cli("run", folder, "-o", tmp_path, *UNCHANGED)
    assert "warning" not in errors and status == errors.count("error:") == (not fax), errors
    for source in folder.glob("*/*"):
        if not fax and source.name == "hopper_g4.tif":
            assert "hopper_g4.tif" in errors and "not supported" in errors
            continue
        assert_same(source, tmp_path / source.relative_to(folder))


def pil(mode, **options):
    return lambda path: Image.fromarray(values(4)).convert(mode).save(path, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels(), **options)


def png_title():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Night")
    return text


def twelve_bits(path):
    strip = bytes.fromhex("".join(f"{value >> 4:03x}" for value in values(1, np.uint16).ravel()))
    tifffile.imwrite(
        path, iter([strip]), shape=(20, 26), dtype="u2", bitspersample=12, byteorder=">"
    )


def four_colours(path):
    colours = np.random.default_rng(0).integers(256, size=(3, 256), dtype=np.uint16) * 257
    rows = np.packbits(np.unpackbits(values(1)[..., None], -1)[..., :2].reshape(20, -1), -1)
    options = {"shape": (20, 26), "dtype": "u1", "colormap": colours, "bitspersample": 2}
    tifffile.imwrite(path, iter([rows.tobytes()]), **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ColorMap"].overwrite(colours[:, :4].ravel().tolist())


def bmp_with_alpha(path):
    header = struct.pack(
        "<IiiHHII16x4I", 56, 26, 20, 1, 32, 3, 2080, 255, 255 << 8, 255 << 16, 255 << 24
    )
    path.write_bytes(struct.pack("<2sI4xI", b"BM", 2150, 70) + header + values(4).tobytes())
    assert Image.open(path).mode == "RGBA"


WRITERS = {
    "one bit.png": pil("1"),
    "grey alpha.png": pil("LA", pnginfo=png_title(), **metadata_options()),
    "palette.png": pil("P"),
    "keyed.png": pil("L", transparency=0),
    "deep.png": lambda path: imagecodecs.imwrite(path, values(4, np.uint16)),
    "사진 Ünï.JPG": pil("RGB", comment=b"hello", xmp=b"<x/>", **metadata_options()),
    "cmyk.jpeg": pil("CMYK"),
    "lossless.webp": pil("RGBA", lossless=True, **metadata_options()),
    "colour.bmp": pil("RGB", dpi=(200, 200)),
    "palette.bmp": lambda path: Image.fromarray(values(3)).quantize(50).save(path),
    "one bit.bmp": pil("1"),
    "alpha.bmp": bmp_with_alpha,
    "colour.ppm": pil("RGB"),
    "ten bits.pgm": lambda path: path.write_bytes(b"P2 # note\n2 2 1023 0 5 1000 1023"),
    "exif.tif": pil("RGB", **metadata_options()),
    "cmyk.tif": pil("CMYK", compression="tiff_lzw"),
    "palette.tif": lambda path: Image.fromarray(values(3)).quantize(50).save(path),
    "deep alpha.TIF": tiff(lambda: values(4, np.uint16), photometric="rgb", byteorder=">"),
    "planar.tif": tiff(
        lambda: values(3).transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    ),
    "inverted.tif": tiff(lambda: values(1), photometric="miniswhite", resolution=(2.5, 2.5)),
    "twelve bits.tif": twelve_bits,
    "four colours.tif": four_colours,
    "huge.tif": tiff(lambda: values(1).astype(np.uint64)),
    "float.tif": tiff(lambda: 1e4 * values(1, np.float32) - 50, compression="zlib"),
    "predicted.tif": tiff(lambda: values(3, np.uint16), compression="lzw", predictor=True),
    "predicted floats.tif": tiff(lambda: values(1, np.float32), compression="zlib", predictor=3),
    "tiled.tif": tiff(lambda: values(3), tile=(16, 16)),
    "signed.tif": tiff(lambda: values(1, np.int16) - 9000, bigtiff=True),
    "imagej.tif": tiff(
        lambda: values(6, np.uint16).transpose(2, 0, 1).reshape(3, 2, 20, 26),
        imagej=True,
        resolution=(4, 4),
        metadata={"axes": "ZCYX", "spacing": 0.5, "unit": "um", "Labels": list("abcdef")},
    ),
    "stack.ome.tif": tiff(
        lambda: values(5, np.uint16).transpose(2, 0, 1), metadata={"axes": "TYX"}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_file_variant_round_trips(name, cli, tmp_path):
    WRITERS[name](tmp_path / name)
    status, _, errors = cli("run", tmp_path / name, "-o", tmp_path / "out", *UNCHANGED)
    assert status == 0 and "warning" not in errors
    assert_same(tmp_path / name, tmp_path / "out" / name)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy"])
def test_16_bit_colour_is_denoised_in_full_and_alpha_is_not(name, cli, tmp_path):
    pixels = values(4, np.uint16)
    imagecodecs.imwrite(tmp_path / "in.png", pixels)
    cli("run", tmp_path / "in.png", "-o", tmp_path / name, *WIENER)
    result = imagecodecs.imread(tmp_path / name)
    assert np.array_equal(result, np.dstack([wiener(pixels[..., :3]), pixels[..., 3]]))


def test_stacks_go_page_by_page_and_stay_contiguous_for_imagej(cli, tmp_path):
    stack = values(5, np.float32).transpose(2, 0, 1)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True)
    np.save(tmp_path / "b.npy", stack.astype(">f4"))
    cli("run", tmp_path, "-o", tmp_path / "out", *WIENER)
    expected = np.stack([wiener(page) for page in stack])
    assert np.array_equal(tifffile.memmap(tmp_path / "out/a.tif"), expected)
    result = np.load(tmp_path / "out/b.npy")
    assert result.dtype == ">f4" and np.array_equal(result, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["bmp", "tif"])
def test_the_displayed_orientation_is_kept(orientation, suffix, cli, tmp_path):
    Image.fromarray(values(3)).save(tmp_path / "in.png", **metadata_options(orientation))
    cli("run", tmp_path / "in.png", "-o", tmp_path / f"out.{suffix}", *UNCHANGED)
    shown = [
        ImageOps.exif_transpose(Image.open(tmp_path / name)) for name in ("in.png", f"out.{suffix}")
    ]
    assert np.array_equal(*shown)


def test_conversion_keeps_metadata_or_warns(cli, tmp_path):
    Image.fromarray(values(3)).save(tmp_path / "0.jpg", **metadata_options(1))
    for source, target in [("0.jpg", "1.tif"), ("1.tif", "2.png"), ("2.png", "3.jpg")]:
        errors = cli("run", tmp_path / source, "-o", tmp_path / target, *UNCHANGED)[2]
        assert "warning" not in errors
    with Image.open(tmp_path / "3.jpg") as last:
        assert last.info["icc_profile"] == ICC and last.info["dpi"] == (254, 254)
        assert last.getexif()[271].encode("latin-1") == "José".encode()
        assert last.getexif().get_ifd(34665) == {34855: 3200}
    errors = cli("run", tmp_path / "0.jpg", "-o", tmp_path / "4.bmp", *UNCHANGED)[2]
    assert "ICC profile, EXIF" in errors


@pytest.mark.parametrize("name", ["palette.png", "inverted.tif", "one bit.png", "palette.tif"])
def test_conversion_preserves_the_displayed_colours(name, cli, tmp_path):
    WRITERS[name](tmp_path / name)
    cli("run", tmp_path / name, "-o", tmp_path / "out.webp", *UNCHANGED)
    assert np.array_equal(*(Image.open(tmp_path / n).convert("RGBA") for n in (name, "out.webp")))


def test_a_denoised_palette_image_becomes_full_colour_and_says_so(cli, tmp_path):
    Image.fromarray(values(3)).quantize(16).save(tmp_path / "in.png")
    assert "palette" in cli("run", tmp_path / "in.png", "-o", tmp_path / "out.png", *WIENER)[2]
    expected = wiener(np.array(Image.open(tmp_path / "in.png").convert("RGB")))
    assert np.array_equal(Image.open(tmp_path / "out.png"), expected)


@pytest.mark.parametrize(
    ("name", "target", "lacking"),
    [
        ("deep.png", "webp", "16-bit"),
        ("grey alpha.png", "jpg", "alpha"),
        ("float.tif", "png", "float"),
        ("imagej.tif", "png", "pages"),
        ("cmyk.jpeg", "png", "CMYK"),
    ],
)
def test_pixels_that_a_format_cannot_hold_are_refused(name, target, lacking, cli, tmp_path):
    WRITERS[name](tmp_path / name)
    status, _, errors = cli(
        "run", tmp_path / name, "-o", tmp_path / "out", "--format", target, *WIENER
    )
    assert status == 1 and f"cannot store the image's {lacking}" in errors
    assert not list((tmp_path / "out").iterdir())


def test_unsupported_tiff_layouts_and_alpha_are_rejected(cli, tmp_path):
    with tifffile.TiffWriter(tmp_path / "abridged.tif") as file:
        for _ in range(2):
            file.write(values(5).transpose(2, 0, 1), truncate=True)
    tifffile.imwrite(tmp_path / "premultiplied.tif", values(4), photometric="rgb", extrasamples=[1])
    errors = cli("run", tmp_path, "-o", tmp_path / "out", "--format", "png", *WIENER)[2]
    assert "one directory per page" in errors and "cannot store the image's extra samples" in errors


def test_every_jpeg_comment_is_kept(cli, tmp_path):
    pil("RGB", comment=b"one\xa8", extra=b"\xff\xfe\x00\x05two")(tmp_path / "in.jpg")
    cli("run", tmp_path / "in.jpg", "-o", tmp_path / "out.jpg", *WIENER)
    assert Image.open(tmp_path / "out.jpg").applist == Image.open(tmp_path / "in.jpg").applist


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_reported_by_name(name, cli, tmp_path):
    WRITERS[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 3 // 4])
    status, _, errors = cli("run", tmp_path / name, "-o", tmp_path / "out", *WIENER)
    assert status == 1 and f"error: {tmp_path / name}" in errors
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "pgm"])
def test_the_pixel_limit(suffix, cli, tmp_path):
    Image.new("L", (200, 100)).save(tmp_path / f"a.{suffix}")
    args = "run", tmp_path / f"a.{suffix}", "-o", tmp_path / "out", *WIENER, "--max-megapixels"
    assert "200×100 is over the limit" in cli(*args, 0.01)[2]
    assert cli(*args, 0.02)[0] == 0
