"""JPEG, WebP and BMP, which hold 8 bits a channel and so lose nothing in Pillow."""

import io
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from .page import Page, check_size

Image.MAX_IMAGE_PIXELS = None  # Ours is the limit that the user can adjust.
_QUALITY = 98
_EXIF_PREFIX = b"Exif\0\0"
_KEYS = {"ICC profile": "icc_profile", "EXIF": "exif", "XMP": "xmp", "resolution": "dpi"}
# The JPEG segments that Pillow writes itself, or that point into data that is gone.
_HANDLED = b"JFIF", b"JFXX", b"Exif", b"ICC_PROFILE", b"Adobe", b"http://ns.adobe.com/xap/", b"MPF"


def read(path: Path, limit: int) -> Iterator[Page]:
    with Image.open(path, formats=["JPEG", "WEBP", "BMP"]) as image:
        check_size(image.height, image.width, limit)
        source = {"MPO": "jpeg"}.get(str(image.format), str(image.format).lower())
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and source != "jpeg":
            raise ValueError("it is animated, and its frames would be lost")
        palette = image.mode == "P"
        page = Page(np.array(image.convert("RGB") if palette else image), source=source)
        page.extra, page.cmyk, page.palette = (
            int(image.mode == "RGBA"),
            image.mode == "CMYK",
            palette,
        )
        page.metadata = {
            name: image.info[key] for name, key in _KEYS.items() if image.info.get(key)
        }
        segments = [s for s in getattr(image, "applist", []) if not s[1].startswith(_HANDLED)]
    if comments := [data for name, data in segments if name == "COM"]:
        page.metadata["description"] = b"\n".join(comments).decode(errors="surrogateescape")
    if "EXIF" in page.metadata:
        page.metadata["EXIF"] = page.metadata["EXIF"].removeprefix(_EXIF_PREFIX)
    if not all(page.metadata.get("resolution", [1])):
        del page.metadata["resolution"]
    page.own = {"segments": segments, "lossy": source == "webp" and _is_lossy(path.read_bytes())}
    page.private = [f"{name} segment" for name, _ in segments if name != "COM"]
    if frames > 1:
        page.notes.append("only its main picture is kept, not those embedded in it")
    yield page


def _is_lossy(webp: bytes) -> bool:
    place = 12
    while place < len(webp) and webp[place : place + 4] not in (b"VP8 ", b"VP8L"):
        place += 8 + (int.from_bytes(webp[place + 4 : place + 8], "little") + 1) // 2 * 2
    return webp[place : place + 4] == b"VP8 "


def _image(page: Page) -> tuple[Image.Image, dict[str, Any]]:
    options = {key: page.metadata[name] for name, key in _KEYS.items() if name in page.metadata}
    if "exif" in options:
        options["exif"] = _EXIF_PREFIX + options["exif"]
    mode = "CMYK" if page.cmyk else ["L", "LA", "RGB", "RGBA"][page.pixels.shape[2] - 1]
    return Image.frombytes(mode, page.pixels.shape[1::-1], page.pixels.tobytes()), options


def write_jpeg(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    image, options = _image(page)
    segments = page.own.get("segments", [])
    if page.source != "jpeg" and "description" in page.metadata:
        segments = [("COM", page.metadata["description"].encode(errors="surrogateescape"))]
    options["extra"] = b"".join(
        struct.pack(">HH", 0xFFFE if name == "COM" else 0xFFE0 + int(name[3:]), len(data) + 2)
        + data
        for name, data in segments
    )
    _save(image, file, "JPEG", quality=_QUALITY, subsampling=0, **options)


def write_webp(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    image, options = _image(page)
    lossy = page.own.get("lossy", False)
    _save(
        image,
        file,
        "WEBP",
        lossless=not lossy,
        quality=_QUALITY if lossy else 75,
        exact=True,
        **options,
    )


def write_bmp(file: BinaryIO, pages: Iterable[Page]) -> None:
    (page,) = pages
    image, options = _image(page)
    if page.extra:  # Pillow's header would not mark the fourth channel as alpha.
        resolution = page.metadata.get("resolution", (96, 96))[0]
        file.write(
            imagecodecs.bmp_encode(np.array(image.convert("RGBA")), ppm=round(resolution / 0.0254))
        )
        return
    if page.top == 1:
        image = Image.fromarray(page.squeezed > 0)
    elif page.palette and page.source == "bmp" and (indexed := page.indexed(8)):
        image = Image.fromarray(indexed[0])
        image.putpalette(indexed[1].tobytes())
    _save(image, file, "BMP", **options)


def _save(image: Image.Image, file: BinaryIO, name: str, **options: Any) -> None:
    """By way of memory: given a real file, Pillow can take a short write for a whole one."""
    encoded = io.BytesIO()
    image.save(encoded, name, **options)
    file.write(encoded.getbuffer())
