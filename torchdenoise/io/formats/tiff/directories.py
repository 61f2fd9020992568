"""Writing image file directories (IFDs), because tifffile cannot write every tag on every page."""

import struct
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, NamedTuple

import tifffile
from PIL.TiffImagePlugin import ImageFileDirectory_v2

STRIP_OFFSETS, LONG, LONG8 = 273, 4, 16


class Tag(NamedTuple):
    """A TIFF tag: `length` values of the TIFF data type `kind`, as raw bytes."""

    code: int
    kind: int
    length: int
    data: bytes


def read_tags(page: Any) -> list[Tag]:
    found = [tag.astuple()[:4] for tag in page.tags.values()]
    return [Tag(code, int(kind), length, data) for code, kind, length, data in found]


def replace_tags(tags: Iterable[Tag], others: Sequence[Tag]) -> list[Tag]:
    codes = {tag.code for tag in others}
    return [*(tag for tag in tags if tag.code not in codes), *others]


def reserve_space(file: BinaryIO, size: int) -> range:
    """Reserve `size` bytes at the end of the file for a directory, and return their range."""
    file.write(bytes(file.seek(0, 2) % 2 + size))
    return range(file.tell() - size, file.tell())


class Directories:
    """Replaces the directories of a finished TIFF file with new ones."""

    def __init__(self, file: BinaryIO) -> None:
        file.seek(0)
        tiff: Any
        with tifffile.TiffFile(file, is_ome=False) as tiff:
            self.file, self.order, self.bigtiff = file, tiff.byteorder, tiff.is_bigtiff
            pages = tiff.pages
            self.original = [read_tags(pages.get(i, aspage=True)) for i in range(len(pages))]
        self.link = 8 if self.bigtiff else 4  # The offset of the pointer to the next directory.
        self.pointer = struct.Struct(self.order + ("Q" if self.bigtiff else "I"))

    def pointer_tag(self, code: int, offset: int) -> Tag:
        return Tag(code, LONG8 if self.bigtiff else LONG, 1, self.pointer.pack(offset))

    def append(self, tags: Iterable[Tag], exif: dict[int, Any], reserved: range) -> int:
        """Write the next page's directory, in the `reserved` range if any. Return its offset."""
        nested = [self.pointer_tag(code, self._write_ifd(code, ifd)) for code, ifd in exif.items()]
        entries = [self._pack(tag) for tag in sorted([*tags, *nested], key=lambda tag: tag.code)]
        count = struct.pack(self.order + ("Q" if self.bigtiff else "H"), len(entries))
        directory = count + b"".join(entries) + self.pointer.pack(0)
        if not reserved:
            offset = self.write(directory)
        elif len(directory) <= len(reserved):
            offset = self.file.seek(reserved.start)
            self.file.write(directory)
        else:
            raise ValueError("the pages have more tags than fit in the file layout")
        link, self.link = self.link, self.file.tell() - self.pointer.size
        self.file.seek(link)
        self.file.write(self.pointer.pack(offset))
        return offset

    def write(self, data: bytes) -> int:
        """Append bytes at an even offset, and return that offset."""
        self.file.write(b"\0" * (self.file.seek(0, 2) % 2))
        offset = self.file.tell()
        if not self.bigtiff and offset + len(data) >= 2**32:
            raise ValueError("the result is too large for classic TIFF; save the input as BigTIFF")
        self.file.write(data)
        return offset

    def _pack(self, tag: Tag) -> bytes:
        size = self.pointer.size
        value = tag.data if len(tag.data) <= size else self.pointer.pack(self.write(tag.data))
        head = struct.pack(f"{self.order}HH", tag.code, tag.kind) + self.pointer.pack(tag.length)
        return head + value.ljust(size, b"\0")

    def _write_ifd(self, code: int, values: dict[int, Any]) -> int:
        directory = ImageFileDirectory_v2(prefix=b"II" if self.order == "<" else b"MM", group=code)
        directory.update(values)
        return self.write(directory.tobytes(self.write(b"")))
