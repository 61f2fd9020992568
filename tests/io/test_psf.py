import numpy as np
import pytest
import tifffile
from PIL import Image

from torchdenoise.io.psf import read_psf

EXPECTED = [[0, 0.25, -0.001], [0.5, 2, 0]]


def read(tmp_path, content):
    (tmp_path / "psf.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_psf(tmp_path / "psf.csv")[0]


@pytest.mark.parametrize(
    "content",
    [
        "0,0.25,-0.001\n0.5,2,0",
        "0, .25, -1E-3,\r\n\r\n.5, 2, 0,\r\n,,,\r\n",
        "sep=;\n0;0,25;−0,001\r0,5;2;0",
        '"0","0,25","-0,001"\n"0,5","2","0"',
        "# measured\n  0   0.25  -1e-03\n0.5   2   0  # row two",
        "0 0,25 -0,001\n0,5 2 0",
        "My PSF of 2024,,,\n,a,b,c\n,0,25%,-0.1%\n,50%,200%,0",
        "0\t0,25\t-0,001\n0,5\t2\t0".encode("utf-16"),
        "0,0.25,-0.001\n0.5,2,0".encode("utf-8-sig"),
        "Größe;;\n0;0.25;-0.001\n0.5;2;0".encode("cp1252"),
    ],
)
def test_spreadsheet_export_variants_are_parsed(content, tmp_path):
    np.testing.assert_allclose(read(tmp_path, content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3", "line 2 has 1 numbers"),
        ("1,,2\n3,4,5", "line 1 has an empty cell"),
        ("1,2\n3,x", "line 2 has 'x'"),
        ("nan,2\n3,4", "line 1 has 'nan'"),
        ("#DIV/0!,2\n3,4", "line 1"),
        ("1;1,234\n3;4", "decimals or thousands"),
        ("0,1,2\n0.1,0.8,0.1", "column numbers"),
        ("only words", "no numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_invalid_table_error_names_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=f"psf.csv: .*{message}"):
        read(tmp_path, content)


def test_a_colour_image_is_not_read_as_three_slices(tmp_path):
    Image.fromarray(np.arange(75, dtype=np.uint8).reshape(5, 5, 3)).save(tmp_path / "psf.png")
    assert read_psf(tmp_path / "psf.png", 3)[0].shape == (3, 1, 5, 5)


@pytest.mark.parametrize("axes", [None, "SYX", "ZYX"])
def test_rgb_planes_are_slices_only_if_the_file_says_so(tmp_path, axes):
    x, notes = np.arange(75, dtype="f4").reshape(3, 5, 5), []
    metadata = {"axes": axes} if axes else {}
    tifffile.imwrite(tmp_path / "psf.tif", x, photometric="rgb", metadata=metadata)
    psf, _ = read_psf(tmp_path / "psf.tif", 3, notes.append)
    assert np.array_equal(psf, x if axes == "ZYX" else x[:, None])
    assert bool(notes) == (axes != "ZYX")
