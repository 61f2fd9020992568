"""A PSF from a file: an image, an array, or a table of numbers as text."""

import codecs
import csv
import re
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import numpy as np

from ..inputs.arguments import WIDEST_PSF
from .formats import format_named, read_pages
from .formats.scientific import refuse_scientific
from .formats.spacing import UNDECLARED, Spacing

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_psf(
    path: Path, dims: int = 2, tell: Callable[[str], object] = lambda _: None
) -> tuple[np.ndarray, Spacing]:
    """The PSF, and the spacing that its file declares. `tell` hears what was assumed."""
    try:
        if format_named(path) is None:
            refuse_scientific(path)
            return parse_table(_decoded(path.read_bytes())), UNDECLARED
        if path.suffix.lower() == ".npy":
            return np.load(path, mmap_mode="r", allow_pickle=False), UNDECLARED
        return _from_image(path, dims, tell)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_image(path: Path, dims: int, tell: Callable[[str], object]) -> tuple[np.ndarray, Spacing]:
    pages = read_pages(path, WIDEST_PSF**2)
    first = next(pages)
    volume = first.place.volume or (first.index,)
    is_stack = first.count > 1 or (first.place.planar and not first.place.notes)
    if dims == 2 and is_stack:
        raise ValueError(
            "it has several pages, and a PSF has one; for a stack, say --spatial-dims 3"
        )
    if len(volume) != first.count:
        raise ValueError("its pages are not one stack in depth; save one channel and time of it")
    # Three planes that are marked as RGB are slices only if the file says so.
    is_rgb = first.colours.shape[2] == 3 and not first.unrelated
    first.place = first.place._replace(planar=first.place.planar and (is_stack or not is_rgb))
    values = first.colours
    if dims == 3:
        slices = {page.index: page.slices for page in chain([first], pages)}
        values = np.concatenate([slices[index] for index in volume])
    planes = np.moveaxis(values, -1, 0).astype(float)
    planes = planes[0] if (planes == planes[0]).all() else planes
    if first.place.planar and dims == 3:
        for note in first.place.notes:
            tell(note)
    elif planes.ndim == 4 and first.count == 1:
        tell("it is taken as one slice in colour; if its planes are slices, save it with axes ZYX")
    return planes, first.place.spacing


def _decoded(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook; save the sheet as CSV")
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
    """Rows of numbers. Comments, empty rows and columns, and headings are passed over."""
    text = text.translate({0x2212: "-", 0x2013: "-", 0x200B: None, 0xFEFF: None, 0x1A: None})
    # A spreadsheet's errors, such as #REF!, are no comments.
    lines = {
        n: re.sub(r"#(?![A-Z/0]+[!?]|N/A|#).*", "", line)
        for n, line in enumerate(text.splitlines(), 1)
    }
    lines = {n: line for n, line in lines.items() if line.strip(" \t,;|\"'\xa0")}
    while lines and _is_heading(lines[min(lines)]):
        del lines[min(lines)]
    if not lines:
        raise ValueError("it holds no numbers")
    separator = _separator(list(lines.values()))
    rows = {n: _cells(line, separator) for n, line in lines.items()}
    first = min(next(i for i, cell in enumerate([*row, "end"]) if cell) for row in rows.values())
    table: list[list[float]] = []
    for n, row in rows.items():
        last = max(i for i, cell in enumerate(row, 1) if cell)
        table.append([_number(cell, n) for cell in row[first:last]])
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
    """Whether it starts with a word, and is no row of numbers that has lost its first."""
    words = [word for word in re.split(r"[\s,;|\"']+", line) if word]
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    return not NUMBER.fullmatch(words[0]) and (numbers == 0 or 2 * numbers < len(words))


def _separator(lines: list[str]) -> str | None:
    """None stands for spaces."""
    text = "\n".join(lines)
    for mark in (";", "|"):
        if mark in text:
            return mark
    if re.search(r"[\d%\"]\t", text) and not re.search(r"\t,|,\t", text):
        return "\t"
    return None if "," not in text or re.search(r"\d[ \xa0]+[-+\d]", text) else ","


def _cells(line: str, separator: str | None) -> list[str]:
    cells = (
        line.split()
        if separator is None
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return [cell.strip().lstrip("=").strip("\"'").strip() for cell in cells]


def _number(cell: str, line: int) -> float:
    if _GROUPED.fullmatch(cell):
        raise ValueError(f"line {line} has {cell!r}, whose comma may mark decimals or thousands")
    plain = cell.replace(",", ".").replace(" %", "%")
    if not NUMBER.fullmatch(plain):
        raise ValueError(
            f"line {line} has {repr(cell) if cell else 'an empty cell'} where a number should be"
        )
    return float(plain.rstrip("%")) / (100 if plain.endswith("%") else 1)
