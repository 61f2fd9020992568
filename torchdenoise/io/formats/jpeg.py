"""JPEG, with its segments and whatever follows its end: a gain map, a video, further pictures."""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from . import pillow
from .page import Page

_COMMENT, _END = 0xFE, 0xD9
_XMP, _INDEX = b"http://ns.adobe.com/xap/1.0/\0", b"MPF\0"
_WRITTEN_BY_PILLOW = b"JFIF", b"Exif", b"ICC_PROFILE", b"Adobe\0"
_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")  # No stuffing, restart or fill.
_PICTURE_LIST = 0xB002


def read(path: Path, limit: int) -> Iterator[Page]:
    with pillow.opened(path, limit) as image:
        page, several = pillow.page_of(image, "jpeg"), getattr(image, "n_frames", 1) > 1
    content = path.read_bytes()
    found, end = _segments(content)
    kept = [(code, data) for code, data, _ in found if not data.startswith(_WRITTEN_BY_PILLOW)]
    page.own["segments"] = kept
    if comments := [data for code, data in kept if code == _COMMENT]:
        page.metadata["description"] = b"\n".join(comments).decode(errors="surrogateescape")
    for code, data, start in found:
        if data.startswith(_XMP):
            page.metadata["XMP"] = data[len(_XMP) :]
        elif data.startswith(_INDEX):
            page.own["index to end"] = end - start
        elif code != _COMMENT and not data.startswith(_WRITTEN_BY_PILLOW):
            page.private.append(f"APP{code - 0xE0} segment")
    page.keep_trailer(content[end:])
    if several and b"hdrgm:" not in page.metadata.get("XMP", b""):
        page.notes.append("only its main picture is restored, not those embedded in it")
    yield page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    own: dict[str, Any] = page.own if page.source == "jpeg" else {"segments": _new_segments(page)}
    if any(len(data) > 65533 for _, data in own["segments"]):
        raise ValueError("JPEG cannot hold an XMP or description so long; TIFF can")
    image, options = pillow.image_of(page)
    options.pop("xmp", None)
    options["extra"] = b"".join(
        struct.pack(">BBH", 0xFF, code, len(data) + 2) + data for code, data in own["segments"]
    )
    encoded = io.BytesIO()
    image.save(encoded, "JPEG", quality=pillow.QUALITY, subsampling=0, **options)
    content = bytearray(encoded.getbuffer())
    if "index to end" in own:
        _move_index(content, own["index to end"])
    file.write(content)
    file.write(own.get("trailer", b""))


def _new_segments(page: Page) -> list[tuple[int, bytes]]:
    segments = [(0xE1, _XMP + page.metadata["XMP"])] if "XMP" in page.metadata else []
    if "description" in page.metadata:
        segments.append((_COMMENT, page.metadata["description"].encode(errors="surrogateescape")))
    return segments


def _segments(content: bytes | bytearray) -> tuple[list[tuple[int, bytes, int]], int]:
    """The code, data and place of each comment and application segment, and the picture's end."""
    found, place = [], 2
    while (marker := _MARKER.search(content, place)) and marker[1][0] != _END:
        code, start = marker[1][0], marker.end() + 2
        place = marker.end() + int.from_bytes(content[marker.end() : start], "big")
        if code == _COMMENT or code >> 4 == 0xE:
            found.append((code, bytes(content[start:place]), start))
    return found, marker.end() if marker else len(content)


def _move_index(content: bytearray, old_distance: int) -> None:
    """Correct the list of pictures (CIPA DC-007), as the first has a new length."""
    start = max(start for _, data, start in _segments(content)[0] if data.startswith(_INDEX))
    growth, origin = len(content) - start - old_distance, start + len(_INDEX)
    order = "<" if content[origin : origin + 2] == b"II" else ">"
    directory = origin + struct.unpack_from(f"{order}I", content, origin + 4)[0]
    for entry in range(struct.unpack_from(f"{order}H", content, directory)[0]):
        code, _, size, at = struct.unpack_from(f"{order}HHII", content, directory + 2 + 12 * entry)
        for place in (
            range(origin + at + 4, origin + at + size, 16) if code == _PICTURE_LIST else ()
        ):
            length, offset = struct.unpack_from(f"{order}II", content, place)
            # Only the first picture, and one that has been removed, have no offset.
            if offset:
                struct.pack_into(f"{order}II", content, place, length, offset + growth)
            elif place == origin + at + 4:
                struct.pack_into(f"{order}I", content, place, len(content))
