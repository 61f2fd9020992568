"""Reading and writing a point spread function (PSF) as an image, an array or a text table."""

import codecs
import csv
import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import numpy as np

from ..inputs.arguments import MAX_PSF_SIZE
from .atomic import atomic_file
from .formats import Page, format_from_suffix, read_pages
from .formats.dicom import reject_dicom
from .formats.spacing import UNKNOWN_SPACING, Spacing

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?")
WRITTEN_SUFFIXES = ".csv", ".txt", ".npy", ".tif", ".tiff", ".png"
_AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_psf(
    path: Path, dims: int = 2, warn: Callable[[str], object] = lambda _: None
) -> tuple[np.ndarray, Spacing]:
    """Return the PSF and its declared pixel spacing. Assumptions are reported through `warn`."""
    try:
        if format_from_suffix(path) is None:
            reject_dicom(path)
            return parse_table(_decode_text(path.read_bytes())), UNKNOWN_SPACING
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False), UNKNOWN_SPACING
        return _from_image(path, dims, warn)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def write_psf(path: Path, psf: np.ndarray) -> None:
    """A PNG gets 16 bits, with the peak at white."""
    with atomic_file(path) as file:
        if (kind := format_from_suffix(path)) is None:
            np.savetxt(file, psf, "%.6e", "," if path.suffix.lower() == ".csv" else " ")
        else:
            is_png = kind.name == "png"
            pixels = (psf * (65535 / psf.max())).round().astype(np.uint16) if is_png else psf
            kind.write(file, [Page(pixels)])


def _from_image(path: Path, dims: int, warn: Callable[[str], object]) -> tuple[np.ndarray, Spacing]:
    pages = read_pages(path, MAX_PSF_SIZE**2)
    first = next(pages)
    volume = first.geometry.volume or (first.index,)
    is_stack = first.count > 1 or (first.geometry.planar and not first.geometry.notes)
    if dims == 2 and is_stack:
        raise ValueError("the file has several pages; for a 3-D PSF, pass --spatial-dims 3")
    if len(volume) != first.count:
        raise ValueError("the pages are not a single Z stack; save one channel and time point")
    # Three planes that are marked as RGB are slices only if the file says so.
    is_rgb = first.colours.shape[2] == 3 and not first.independent_channels
    planar = first.geometry.planar and (is_stack or not is_rgb)
    first.geometry = first.geometry._replace(planar=planar)
    values = first.colours
    if dims == 3:
        slices = {page.index: page.slices for page in chain([first], pages)}
        values = np.concatenate([slices[index] for index in volume])
    planes = np.moveaxis(values, -1, 0).astype(float)
    planes = planes[0] if (planes == planes[0]).all() else planes
    if first.geometry.planar and dims == 3:
        for note in first.geometry.notes:
            warn(note)
    elif planes.ndim == 4 and first.count == 1:
        warn("read as one colour slice; if the planes are slices, save the file with axes ZYX")
    return planes, first.geometry.spacing


def _decode_text(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("the file is a spreadsheet workbook; save the sheet as CSV")
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return content.decode("cp1252", errors="replace")


def parse_table(text: str) -> np.ndarray:
    """Parse a table of numbers, skipping comments, headings, and empty rows and outer columns."""
    text = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None, 0x1A: None})
    # Spreadsheet error values, such as #REF!, are not comments.
    lines = {
        n: re.sub(r"#(?![A-Z/0]+[!?]|N/A|#).*", "", line)
        for n, line in enumerate(text.splitlines(), 1)
    }
    lines = {n: line for n, line in lines.items() if line.strip(" \t,;|\"'\xa0")}
    while lines and _is_heading(lines[min(lines)]):
        del lines[min(lines)]
    if not lines:
        raise ValueError("the file contains no numbers")
    separator = _detect_separator(list(lines.values()))
    rows = {n: _split_cells(line, separator) for n, line in lines.items()}
    first = min(next(i for i, cell in enumerate([*row, "end"]) if cell) for row in rows.values())
    table: list[list[float]] = []
    for n, row in rows.items():
        last = max(i for i, cell in enumerate(row, 1) if cell)
        table.append([_parse_number(cell, n) for cell in row[first:last]])
        if len(table[-1]) != len(table[0]):
            raise ValueError(
                f"line {n} has {len(table[-1])} numbers, but the first row has {len(table[0])}"
            )
    values = np.array(table)
    counts_up = values.shape[1] > 2 and values[0, 0] in (0, 1) and (np.diff(values[0]) == 1).all()
    if counts_up and (values % 1).any():
        raise ValueError(f"line {min(rows)} looks like column numbers; remove it")
    return values


def _is_heading(line: str) -> bool:
    """Return whether the line starts with text and fewer than half of its fields are numbers."""
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    return not NUMBER.fullmatch(words[0]) and (numbers == 0 or 2 * numbers < len(words))


def _detect_separator(lines: list[str]) -> str | None:
    """Detect the column separator. None means whitespace."""
    text = "\n".join(lines)
    for separator in (";", "|"):
        if separator in text:
            return separator
    if re.search(r"[\d%\"]\t", text) and not re.search(r"\t,|,\t", text):
        return "\t"
    return None if "," not in text or re.search(r"\d[ \xa0]+[-+\d]", text) else ","


def _split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().lstrip("=").strip("\"'").strip() for cell in cells]


def _parse_number(cell: str, line: int) -> float:
    if _AMBIGUOUS_COMMA.fullmatch(cell):
        raise ValueError(
            f"line {line} has {cell!r}, where the comma could mark decimals or thousands"
        )
    normalized = cell.replace(",", ".").replace(" %", "%")
    if not NUMBER.fullmatch(normalized):
        found = repr(cell) if cell else "an empty cell"
        raise ValueError(f"line {line} has {found} where a number should be")
    return float(normalized.rstrip("%")) / (100 if normalized.endswith("%") else 1)
