"""JPEG files, including their segments and trailing data (a gain map, a video, more images)."""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from . import pillow
from .page import Page

_COMMENT, _END = 0xFE, 0xD9
_XMP, _MPF = b"http://ns.adobe.com/xap/1.0/\0", b"MPF\0"
_WRITTEN_BY_PILLOW = b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe\0"
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")  # Skips stuffing, restart and fill.
_MP_ENTRY_TAG = 0xB002


def read(path: Path, limit: int) -> Iterator[Page]:
    with pillow.open_image(path, limit) as image:
        page, has_embedded = pillow.to_page(image, "jpeg"), getattr(image, "n_frames", 1) > 1
    content = path.read_bytes()
    segments, end = _segments(content)
    kept = [(code, data) for code, data, _ in segments if not data.startswith(_WRITTEN_BY_PILLOW)]
    page.native["segments"] = kept
    if comments := [data for code, data in kept if code == _COMMENT]:
        page.metadata["description"] = b"\n".join(comments).decode(errors="surrogateescape")
    for code, data, start in segments:
        if data.startswith(_XMP):
            page.metadata["XMP"] = data[len(_XMP) :]
        elif data.startswith(_MPF):
            page.native["index distance"] = end - start
        elif code != _COMMENT and not data.startswith(_WRITTEN_BY_PILLOW):
            page.nonportable.append(f"APP{code - 0xE0} segment")
    page.keep_trailer(content[end:])
    if has_embedded and b"hdrgm:" not in page.metadata.get("XMP", b""):
        page.notes.append("only the main image is restored, not the embedded images")
    yield page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    is_jpeg = page.source == "jpeg"
    native: dict[str, Any] = page.native if is_jpeg else {"segments": _new_segments(page)}
    if any(len(data) > 65533 for _, data in native["segments"]):
        raise ValueError("the XMP or description is too long for JPEG; TIFF can store it")
    image, options = pillow.to_image(page)
    options.pop("xmp", None)
    options["extra"] = b"".join(
        struct.pack(">BBH", 0xFF, code, len(data) + 2) + data for code, data in native["segments"]
    )
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", quality=pillow.QUALITY, subsampling=0, **options)
    content = bytearray(encoded.getbuffer())
    if "index distance" in native:  # From the multi-picture index to the end of the main image.
        _update_index(content, native["index distance"])
    file.write(content)
    file.write(native.get("trailer", b""))


def _new_segments(page: Page) -> list[tuple[int, bytes]]:
    segments = [(0xE1, _XMP + page.metadata["XMP"])] if "XMP" in page.metadata else []
    if "description" in page.metadata:
        segments.append((_COMMENT, page.metadata["description"].encode(errors="surrogateescape")))
    return segments


def _segments(content: bytes | bytearray) -> tuple[list[tuple[int, bytes, int]], int]:
    """Return (code, data, offset) for each comment and APP segment, and the image's end offset."""
    segments, position = [], 2
    while (marker := _MARKER.search(content, position)) and marker[1][0] != _END:
        code, start = marker[1][0], marker.end() + 2
        position = marker.end() + int.from_bytes(content[marker.end() : start], "big")
        if code == _COMMENT or code >> 4 == 0xE:
            segments.append((code, bytes(content[start:position]), start))
    return segments, marker.end() if marker else len(content)


def _update_index(content: bytearray, old_distance: int) -> None:
    """Update the multi-picture index (CIPA DC-007) for the new length of the first image."""
    start = max(start for _, data, start in _segments(content)[0] if data.startswith(_MPF))
    growth, origin = len(content) - start - old_distance, start + len(_MPF)
    order = "<" if content[origin : origin + 2] == b"II" else ">"
    directory = origin + struct.unpack_from(f"{order}I", content, origin + 4)[0]
    for entry in range(struct.unpack_from(f"{order}H", content, directory)[0]):
        code, _, size, at = struct.unpack_from(f"{order}HHII", content, directory + 2 + 12 * entry)
        first = origin + at + 4
        for position in range(first, origin + at + size, 16) if code == _MP_ENTRY_TAG else ():
            length, offset = struct.unpack_from(f"{order}II", content, position)
            # The offset is zero only for the first image and for removed images.
            if offset:
                struct.pack_into(f"{order}II", content, position, length, offset + growth)
            elif position == first:
                struct.pack_into(f"{order}I", content, position, len(content))
