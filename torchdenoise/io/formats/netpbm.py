"""PGM and PPM files. Pillow is not used because it rescales values to a different maximum."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .page import Page, check_size

_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s")


def read(path: Path, limit: int) -> Iterator[Page]:
    with open(path, "rb") as file:
        header = _HEADER.match(file.read(65536))
        if header is None or not 0 < int(header[4]) < 65536:
            raise ValueError("the file header is corrupt")
        kind, width, height, max_value = map(int, header.groups())
        check_size(height, width, limit)
        file.seek(header.end())
        dtype = np.dtype(">u2" if max_value > 255 else "u1")
        count = height * width * (1 if kind % 3 else 3)
        is_binary = kind > 3
        values = (
            np.fromfile(file, dtype, count) if is_binary else np.array(file.read().split(), dtype)
        )
        if file.read(64).strip():
            raise ValueError("the file contains more than one image")
    if len(values) != count:
        raise ValueError("the file is truncated")
    page = Page(values.reshape(height, width, -1), source="pnm")
    page.max_value = None if max_value == np.iinfo(dtype).max else max_value
    if comments := re.findall(rb"# ?([^\n]*)\n", header[0]):
        page.metadata["description"] = b"\n".join(comments).decode(errors="surrogateescape")
    yield page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    height, width, channels = page.pixels.shape
    max_value = page.max_value or np.iinfo(page.pixels.dtype).max
    comments = "".join(f"# {line}\n" for line in page.metadata.get("description", "").splitlines())
    header = f"P{5 if channels == 1 else 6}\n{comments}{width} {height}\n{max_value}\n"
    file.write(header.encode(errors="surrogateescape"))
    for row in page.pixels:
        file.write(row.astype(">u2" if max_value > 255 else "u1").tobytes())
