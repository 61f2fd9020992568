"""Extra data that phones and cameras store with an image, and the unsupported DICOM format."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from tests.io.test_formats import WIENER, values, wiener

VIDEO = b"\0\0\0\x18ftypmp42\xff\xd9 and so on"


@pytest.mark.parametrize(
    ("suffix", "options"), [("jpg", {}), ("jpg", {"progressive": True}), ("png", {}), ("webp", {})]
)
def test_trailing_data_is_kept_or_gives_a_warning(suffix, options, cli, tmp_path):
    source = tmp_path / f"a.{suffix}"
    Image.fromarray(values(3)).save(source, comment=b"\xff\xd9 is no end here", **options)
    source.write_bytes(source.read_bytes() + VIDEO)
    assert "warning" not in cli("run", source, "-o", tmp_path / f"b.{suffix}", *WIENER)[2]
    result = (tmp_path / f"b.{suffix}").read_bytes()
    assert result.endswith(VIDEO) and result.count(b"is no end") <= 1
    assert "after the end of the image" in cli("run", source, "-o", tmp_path / "b.tif", *WIENER)[2]


def test_the_index_of_embedded_images_stays_valid(cli, tmp_path):
    gain_map = Image.fromarray(values(1)[:10, :13])
    Image.fromarray(values(3)).save(
        tmp_path / "a.jpg", "MPO", save_all=True, append_images=[gain_map]
    )
    errors = cli("run", tmp_path / "a.jpg", "-o", tmp_path / "b.jpg", *WIENER)[2]
    assert "not the embedded images" in errors
    with Image.open(tmp_path / "a.jpg") as before, Image.open(tmp_path / "b.jpg") as after:
        assert np.abs(wiener(np.array(before)) - np.array(after, float)).mean() < 2
        before.seek(1), after.seek(1)
        assert np.array_equal(before, after)
        assert sum(e["Size"] for e in after.mpinfo[0xB002]) == (tmp_path / "b.jpg").stat().st_size


def test_unsafe_png_chunks_are_not_copied(cli, tmp_path):
    def chunk(name):
        return struct.pack(">I4s4sI", 4, name, b"data", zlib.crc32(name + b"data"))

    Image.fromarray(values(3)).save(tmp_path / "a.png")
    content = (tmp_path / "a.png").read_bytes()
    added = b"".join(map(chunk, [b"iDOT", b"prIV", b"saFe"]))
    (tmp_path / "a.png").write_bytes(content[:33] + added + content[33:])
    errors = cli("run", tmp_path / "a.png", "-o", tmp_path / "b.png", *WIENER)[2]
    result = (tmp_path / "b.png").read_bytes()
    assert b"saFe" in result and b"iDOT" not in result and b"prIV" not in result
    assert "prIV" in errors


@pytest.mark.parametrize("name", ["IM0001", "misnamed.tif"])
def test_dicom_is_rejected_with_a_hint(name, cli, tmp_path):
    (tmp_path / name).write_bytes(bytes(128) + b"DICM")
    for args in [
        ("run", tmp_path / name, "-o", tmp_path / "out"),
        ("run", tmp_path / name, "-o", tmp_path / f"clean {name}"),
        ("run", tmp_path, "-o", tmp_path / "out"),
        ("estimate", tmp_path / name),
    ]:
        status, _, errors = cli(*args)
        assert status == 1 and "DICOM file" in errors and "docs/scientific-formats.md" in errors
