"""Detection of NIfTI, FITS and DICOM files, only to point the user to a suitable reader."""

import gzip
from contextlib import suppress
from pathlib import Path

# For each format: its suffixes and its (offset, signature) pairs.
_FORMATS = {
    "NIfTI": ((".nii",), [(344, b"n+1\0"), (344, b"ni1\0"), (4, b"n+2\0"), (4, b"ni2\0")]),
    "FITS": ((".fits", ".fit", ".fts", ".fz"), [(0, b"SIMPLE  =")]),
    "DICOM": ((".dcm", ".dicom", ".ima"), [(128, b"DICM")]),
}
DOCS_HINT = "docs/scientific-formats.md shows how to denoise such files in Python"


def scientific_format(path: Path) -> str | None:
    start = b""
    if path.is_file():  # Opening a pipe could block forever.
        opener = gzip.open if path.suffix.lower() == ".gz" else open
        with suppress(Exception), opener(path, "rb") as file:
            start = file.read(348)
    name = path.name.lower().removesuffix(".gz")
    for kind, (suffixes, signatures) in _FORMATS.items():
        if name.endswith(suffixes) or any(start.startswith(magic, at) for at, magic in signatures):
            return kind
    return None


def reject_scientific_format(path: Path) -> None:
    if kind := scientific_format(path):
        raise ValueError(f"{kind} files are not supported; {DOCS_HINT}")
