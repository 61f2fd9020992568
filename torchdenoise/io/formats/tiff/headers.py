"""What Micro-Manager and ScanImage keep outside the tags, right after the TIFF's own header."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .directories import Directories

_MICRO_MANAGER, _NDTIFF, _SCANIMAGE = 54773648, 483729, 117637889
_GAP = 162  # A directory of 13 tags.
# Where Micro-Manager points to a block, the block's mark, and the bytes in each of its items.
_INDEX = 12
_BLOCKS = {_INDEX: (3453623, 20), 20: (347834724, 1), 28: (84720485, 1)}


class Header(NamedTuple):
    """`blocks` go by the place of their pointers. `pages` are the places of the directories.

    Readers that use the header find a page's pixels `gap` bytes after its directory.
    """

    name: str = ""
    start: bytes = b""
    blocks: tuple[tuple[int, bytes], ...] = ()
    pages: tuple[int, ...] = ()
    gap: int = 0


def read_header(file: Any, pages: Sequence[Any]) -> Header:
    """A header whose `start` is empty is known, but cannot be kept."""

    def read(place: int, size: int) -> bytes:
        file.filehandle.seek(place)
        return file.filehandle.read(max(0, min(size, file.filehandle.size - place)))

    def words(place: int, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{file.byteorder}{count}I", read(place, 4 * count).ljust(4 * count))

    if file.is_bigtiff:
        mark, _, settings, regions = words(16, 4)
        if mark != _SCANIMAGE:
            return Header()
        return Header("ScanImage", read(16, 16 + settings + regions))
    head = words(8, 8)
    if _NDTIFF in (head[0], head[4]):  # Its index is another file.
        return Header("NDTiff")
    if head[0] != _MICRO_MANAGER:
        return Header()
    if any(page.dataoffsets != (page.offset + _GAP,) or not page.is_final for page in pages[1:]):
        return Header("Micro-Manager")
    blocks, places = [], tuple(page.offset for page in pages)
    for pointer, (mark, size) in _BLOCKS.items():
        (place,) = words(pointer, 1)
        found, count = words(place, 2)
        blocks.append((pointer, read(place, 8 + count * size) if found == mark else b""))
    return Header("Micro-Manager", read(8, 32 + head[7]), tuple(blocks), places, _GAP)


def write_blocks(header: Header, directories: Directories, pages: Sequence[int]) -> None:
    """Add the header's blocks, with its index pointing at the directories at `pages`."""
    moved = dict(zip(header.pages, pages, strict=False))
    for pointer, block in header.blocks:
        if pointer == _INDEX and block:
            index = np.frombuffer(block, f"{directories.order}u4", offset=8).reshape(-1, 5).copy()
            index[:, 4] = [moved.get(place, 0) for place in index[:, 4]]
            block = block[:8] + index.tobytes()
        place = directories.write(block) if block else 0
        directories.file.seek(pointer)
        directories.file.write(directories.pointer.pack(place))
