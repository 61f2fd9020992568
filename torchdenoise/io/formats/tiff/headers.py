"""The vendor headers that Micro-Manager and ScanImage store directly after the TIFF header."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .directories import Directories

_MICRO_MANAGER, _NDTIFF, _SCANIMAGE = 54773648, 483729, 117637889
_GAP = 162  # The size in bytes of a directory with 13 tags.
# Micro-Manager's blocks, as {offset of the pointer: (magic number, bytes per item)}.
_INDEX_POINTER = 12
_BLOCKS = {_INDEX_POINTER: (3453623, 20), 20: (347834724, 1), 28: (84720485, 1)}


class Header(NamedTuple):
    """A vendor header. `blocks` are (pointer offset, data); `pages` are directory offsets.

    Readers that use the header find a page's pixels `gap` bytes after its directory.
    """

    name: str = ""
    start: bytes = b""
    blocks: tuple[tuple[int, bytes], ...] = ()
    pages: tuple[int, ...] = ()
    gap: int = 0


def read_header(file: Any, pages: Sequence[Any]) -> Header:
    """Read the vendor header. A named one with an empty `start` cannot be preserved."""

    def read(offset: int, size: int) -> bytes:
        file.filehandle.seek(offset)
        return file.filehandle.read(max(0, min(size, file.filehandle.size - offset)))

    def read_uint32(offset: int, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{file.byteorder}{count}I", read(offset, 4 * count).ljust(4 * count))

    if file.is_bigtiff:
        magic, _, settings, regions = read_uint32(16, 4)
        if magic != _SCANIMAGE:
            return Header()
        return Header("ScanImage", read(16, 16 + settings + regions))
    head = read_uint32(8, 8)
    if _NDTIFF in (head[0], head[4]):  # Its index is in a separate file.
        return Header("NDTiff")
    if head[0] != _MICRO_MANAGER:
        return Header()
    if any(page.dataoffsets != (page.offset + _GAP,) or not page.is_final for page in pages[1:]):
        return Header("Micro-Manager")
    blocks, offsets = [], tuple(page.offset for page in pages)
    for pointer, (magic, size) in _BLOCKS.items():
        (offset,) = read_uint32(pointer, 1)
        found, count = read_uint32(offset, 2)
        blocks.append((pointer, read(offset, 8 + count * size) if found == magic else b""))
    return Header("Micro-Manager", read(8, 32 + head[7]), tuple(blocks), offsets, _GAP)


def write_blocks(header: Header, directories: Directories, pages: Sequence[int]) -> None:
    """Append the header's blocks, and point its index to the directory offsets in `pages`."""
    new_offsets = dict(zip(header.pages, pages, strict=False))
    for pointer, block in header.blocks:
        if pointer == _INDEX_POINTER and block:
            index = np.frombuffer(block, f"{directories.order}u4", offset=8).reshape(-1, 5).copy()
            index[:, 4] = [new_offsets.get(offset, 0) for offset in index[:, 4]]
            block = block[:8] + index.tobytes()
        offset = directories.write(block) if block else 0
        directories.file.seek(pointer)
        directories.file.write(directories.pointer.pack(offset))
