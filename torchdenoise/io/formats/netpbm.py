"""PGM and PPM. Read here because Pillow would rescale values to another maximum."""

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
            raise ValueError("its header is damaged")
        kind, width, height, top = map(int, header.groups())
        check_size(height, width, limit)
        file.seek(header.end())
        dtype, count = (
            np.dtype(">u2" if top > 255 else "u1"),
            height * width * (1 if kind % 3 else 3),
        )
        values = (
            np.fromfile(file, dtype, count) if kind > 3 else np.array(file.read().split(), dtype)
        )
        if file.read(64).strip():
            raise ValueError("it holds more than one image")
    if len(values) != count:
        raise ValueError("it is cut short")
    page = Page(values.reshape(height, width, -1), source="pnm")
    page.top = None if top == np.iinfo(dtype).max else top
    if comments := re.findall(rb"# ?([^\n]*)\n", header[0]):
        page.metadata["description"] = b"\n".join(comments).decode(errors="surrogateescape")
    yield page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    height, width, channels = page.pixels.shape
    top = page.top or np.iinfo(page.pixels.dtype).max
    comments = "".join(f"# {line}\n" for line in page.metadata.get("description", "").splitlines())
    file.write(
        f"P{5 if channels == 1 else 6}\n{comments}{width} {height}\n{top}\n".encode(
            errors="surrogateescape"
        )
    )
    for row in page.pixels:
        file.write(row.astype(">u2" if top > 255 else "u1").tobytes())
