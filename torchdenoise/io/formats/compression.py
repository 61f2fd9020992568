"""Files that may be compressed with gzip as a whole."""

import gzip
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

from .page import Page

Write = Callable[[BinaryIO, Iterable[Page]], None]


def is_gzip(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_plain_or_gzip(path: Path) -> Any:
    return gzip.open(path) if is_gzip(path) else open(path, "rb")


def write_gzip(write: Write, file: BinaryIO, pages: Iterable[Page]) -> None:
    packed: Any = gzip.GzipFile("", "wb", 6, file)
    with packed:
        write(packed, pages)
