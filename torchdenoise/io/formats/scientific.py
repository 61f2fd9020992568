"""NIfTI, FITS and DICOM, which are recognised only so as to point to their own readers."""

import gzip
from contextlib import suppress
from pathlib import Path

# Each: its suffixes, and where which signature stands.
_KINDS = {
    "NIfTI": ((".nii",), [(344, b"n+1\0"), (344, b"ni1\0"), (4, b"n+2\0"), (4, b"ni2\0")]),
    "FITS": ((".fits", ".fit", ".fts", ".fz"), [(0, b"SIMPLE  =")]),
    "DICOM": ((".dcm", ".dicom", ".ima"), [(128, b"DICM")]),
}
RECIPES = "docs/scientific-formats.md shows how to denoise such files in Python"


def scientific_format(path: Path) -> str | None:
    start = b""
    if path.is_file():  # Opening a pipe would wait for ever.
        opener = gzip.open if path.suffix.lower() == ".gz" else open
        with suppress(Exception), opener(path, "rb") as file:
            start = file.read(348)
    name = path.name.lower().removesuffix(".gz")
    for kind, (suffixes, signatures) in _KINDS.items():
        if name.endswith(suffixes) or any(start.startswith(mark, at) for at, mark in signatures):
            return kind
    return None


def refuse_scientific(path: Path) -> None:
    if kind := scientific_format(path):
        raise ValueError(f"it is a {kind} file, which is not read here; {RECIPES}")
