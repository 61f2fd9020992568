"""WebP, BMP and the pixels of JPEG. These have 8 bits per channel, so Pillow loses nothing."""

import io
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .page import EXIF_PREFIX, Page, check_size

Image.MAX_IMAGE_PIXELS = None  # Replaced by `check_size`, whose limit the user can set.
QUALITY = 98
_KEYS = {"ICC profile": "icc_profile", "EXIF": "exif", "XMP": "xmp", "resolution": "dpi"}
_WEBP_CHUNKS = b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP "


@contextmanager
def open_image(path: Path, limit: int) -> Iterator[Image.Image]:
    with Image.open(path, formats=["JPEG", "WEBP", "BMP"]) as image:
        check_size(image.height, image.width, limit)
        yield image


def to_page(image: Image.Image, source: str) -> Page:
    palette = image.mode == "P"
    page = Page(np.array(image.convert("RGB") if palette else image), source=source)
    page.extra, page.cmyk, page.palette = int(image.mode == "RGBA"), image.mode == "CMYK", palette
    page.metadata = {name: image.info[key] for name, key in _KEYS.items() if image.info.get(key)}
    if "EXIF" in page.metadata:
        page.metadata["EXIF"] = page.metadata["EXIF"].removeprefix(EXIF_PREFIX)
    if not all(page.metadata.get("resolution", [1])):
        del page.metadata["resolution"]
    return page


def read_webp(path: Path, limit: int) -> Iterator[Page]:
    with open_image(path, limit) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("animated images are not supported, because frames would be lost")
        page = to_page(image, "webp")
    content, offset, names = path.read_bytes(), 12, []
    end = 8 + int.from_bytes(content[4:8], "little")
    while offset < end:
        names.append(content[offset : offset + 4])
        offset += 8 + (int.from_bytes(content[offset + 4 : offset + 8], "little") + 1) // 2 * 2
    page.native["lossy"] = b"VP8 " in names
    unknown = [name.decode("latin-1") for name in names if name not in _WEBP_CHUNKS]
    page.notes += [f"the {name} chunk is dropped" for name in unknown]
    page.keep_trailer(content[end:])
    yield page


def read_bmp(path: Path, limit: int) -> Iterator[Page]:
    with open_image(path, limit) as image:
        page = to_page(image, "bmp")
    with open(path, "rb") as file:
        header = file.read(74)
    if header[14] == 124 and header[70:] in (b"DEBM", b"KNIL"):  # V5: embedded or linked profile.
        page.notes.append("the ICC profile is dropped")
    yield page


def to_image(page: Page) -> tuple[Image.Image, dict[str, Any]]:
    options = {key: page.metadata[name] for name, key in _KEYS.items() if name in page.metadata}
    if "exif" in options:
        options["exif"] = EXIF_PREFIX + options["exif"]
    mode = "CMYK" if page.cmyk else ["L", "LA", "RGB", "RGBA"][page.pixels.shape[2] - 1]
    return Image.frombytes(mode, page.pixels.shape[1::-1], page.pixels.tobytes()), options


def write_webp(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    image, options = to_image(page)
    lossy = page.native.get("lossy", False)
    quality = QUALITY if lossy else 75
    _save(image, file, "WEBP", lossless=not lossy, quality=quality, exact=True, **options)
    file.write(page.native.get("trailer", b"") if page.source == "webp" else b"")


def write_bmp(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    image, options = to_image(page)
    if page.extra:
        file.write(_bmp_with_alpha(image, page.metadata.get("resolution", (96, 96))))
        return
    if page.max_value == 1:
        image = Image.fromarray(page.squeezed > 0)
    elif page.palette and page.source == "bmp" and (indexed := page.to_palette(8)):
        image = Image.fromarray(indexed[0])
        image.putpalette(indexed[1].tobytes())
    _save(image, file, "BMP", **options)


def _bmp_with_alpha(image: Image.Image, resolution: tuple[float, float]) -> bytes:
    """Encode a BMP with a version 4 header, whose alpha mask Pillow does not write."""
    rows = image.convert("RGBA").tobytes("raw", "BGRA", 0, -1)
    per_metre = (round(dots / 0.0254) for dots in resolution)
    header = struct.pack("<IiiHHIIii8x", 108, *image.size, 1, 32, 3, len(rows), *per_metre)
    header += struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    return struct.pack("<2sI4xI", b"BM", 122 + len(rows), 122) + header + rows


def _save(image: Image.Image, file: BinaryIO, name: str, **options: Any) -> None:
    """Encode in memory first, because Pillow can miss an incomplete write to a real file."""
    encoded = io.BytesIO()
    image.save(encoded, name, **options)
    file.write(encoded.getbuffer())
