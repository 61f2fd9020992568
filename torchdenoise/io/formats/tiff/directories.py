"""A page's directory of tags, written here because tifffile will not write every tag everywhere."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, NamedTuple

import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2

STRIP_OFFSETS, LONG, LONG8 = 273, 4, 16


class Tag(NamedTuple):
    """`length` values of the TIFF type `kind`, as the bytes that a file holds."""

    code: int
    kind: int
    length: int
    data: bytes


def tags_of(page: Any) -> list[Tag]:
    found = [tag.astuple()[:4] for tag in page.tags.values()]
    return [Tag(code, int(kind), length, data) for code, kind, length, data in found]


def replaced(tags: Iterable[Tag], others: Sequence[Tag]) -> list[Tag]:
    codes = {tag.code for tag in others}
    return [*(tag for tag in tags if tag.code not in codes), *others]


def keep_room(file: BinaryIO, size: int) -> range:
    """Leave `size` bytes at the end of the file for a directory."""
    file.write(bytes(file.seek(0, 2) % 2 + size))
    return range(file.tell() - size, file.tell())


class Directories:
    """Writes new directories into a finished TIFF, in place of those that it has."""

    def __init__(self, file: BinaryIO) -> None:
        file.seek(0)
        written: Any
        with tifffile.TiffFile(file, is_ome=False) as written:
            self.file, self.order, self.big = file, written.byteorder, written.is_bigtiff
            pages = written.pages
            self.old = [tags_of(pages.get(index, aspage=True)) for index in range(len(pages))]
        self.link = 8 if self.big else 4  # Where the next directory's place is to be noted.
        self.pointer = struct.Struct(self.order + ("Q" if self.big else "I"))

    def pointing(self, code: int, place: int) -> Tag:
        return Tag(code, LONG8 if self.big else LONG, 1, self.pointer.pack(place))

    def append(self, tags: Iterable[Tag], exif: dict[int, Any], room: range) -> int:
        """Add the next page's directory, in the `room` kept for it if any. Gives its place."""
        nested = [self.pointing(code, self._nested(code, values)) for code, values in exif.items()]
        entries = [self._entry(tag) for tag in sorted([*tags, *nested], key=lambda tag: tag.code)]
        count = struct.pack(self.order + ("Q" if self.big else "H"), len(entries))
        directory = count + b"".join(entries) + self.pointer.pack(0)
        if not room:
            place = self.write(directory)
        elif len(directory) <= len(room):
            place = self.file.seek(room.start)
            self.file.write(directory)
        else:
            raise ValueError("its pages have more tags than their layout has room for")
        link, self.link = self.link, self.file.tell() - self.pointer.size
        self.file.seek(link)
        self.file.write(self.pointer.pack(place))
        return place

    def write(self, data: bytes) -> int:
        """Add bytes at an even place, and give it."""
        self.file.write(b"\0" * (self.file.seek(0, 2) % 2))
        place = self.file.tell()
        if not self.big and place + len(data) >= 2**32:
            raise ValueError("its result is too large for a classic TIFF; save it as a BigTIFF")
        self.file.write(data)
        return place

    def _entry(self, tag: Tag) -> bytes:
        room = self.pointer.size
        value = tag.data if len(tag.data) <= room else self.pointer.pack(self.write(tag.data))
        head = struct.pack(f"{self.order}HH", tag.code, tag.kind) + self.pointer.pack(tag.length)
        return head + value.ljust(room, b"\0")

    def _nested(self, code: int, values: dict[int, Any]) -> int:
        directory = ImageFileDirectory_v2(prefix=b"II" if self.order == "<" else b"MM", group=code)
        directory.update(values)
        return self.write(directory.tobytes(self.write(b"")))
