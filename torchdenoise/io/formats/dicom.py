"""Detection of DICOM files, only to point the user to a suitable reader."""

from contextlib import suppress
from pathlib import Path

DICOM_HINT = "docs/scientific-formats.md shows how to denoise such files in Python"


def is_dicom(path: Path) -> bool:
    start = b""
    if path.is_file():  # Opening a pipe could block forever.
        with suppress(OSError), open(path, "rb") as file:
            start = file.read(132)
    return path.suffix.lower() in (".dcm", ".dicom", ".ima") or start[128:] == b"DICM"


def reject_dicom(path: Path) -> None:
    if is_dicom(path):
        raise ValueError(f"DICOM files are not supported; {DICOM_HINT}")
