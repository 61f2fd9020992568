"""Reading and writing image files so that nothing but the pixels changes, or the user is told."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..atomic import atomic_file
from . import exif, jpeg, netpbm, npy, pillow, png, tiff
from .page import ORIENTATION, Page
from .scientific import refuse_scientific

__all__ = ["Page", "format_named", "read_pages", "upright", "write_pages"]


class Format(NamedTuple):
    """`holds` names the kinds of pixel and of metadata that it can store."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[Path, int], Iterator[Page]]
    write: Callable[[BinaryIO, Iterable[Page]], None]
    holds: set[str]


_TAGGED = {"ICC profile", "EXIF", "XMP"}
_ALL_METADATA = _TAGGED | {"resolution", "description"}
_ANY_ARRAY = {
    "alpha",
    "16-bit values",
    "float, signed or 32-bit values",
    "pages",
    "such channels",
    "extra samples",
}
FORMATS = [
    Format(
        "png",
        (".png",),
        rb"\x89PNG",
        png.read,
        png.write,
        {"alpha", "16-bit values", *_ALL_METADATA},
    ),
    Format(
        "jpeg",
        (".jpg", ".jpeg"),
        rb"\xff\xd8\xff",
        jpeg.read,
        jpeg.write,
        {"CMYK", *_ALL_METADATA},
    ),
    Format(
        "tiff",
        (".tif", ".tiff"),
        rb"II[*+]\0|MM\0[*+]",
        tiff.read,
        tiff.write,
        {"CMYK", *_ANY_ARRAY, *_ALL_METADATA},
    ),
    Format(
        "webp",
        (".webp",),
        rb"RIFF....WEBP",
        pillow.read_webp,
        pillow.write_webp,
        {"alpha", *_TAGGED},
    ),
    Format("bmp", (".bmp",), rb"BM", pillow.read_bmp, pillow.write_bmp, {"alpha", "resolution"}),
    Format(
        "pnm",
        (".pgm", ".ppm"),
        rb"P[2356]\s",
        netpbm.read,
        netpbm.write,
        {"16-bit values", "description"},
    ),
    Format("npy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, {"CMYK", *_ANY_ARRAY}),
]
SUFFIXES = [suffix for kind in FORMATS for suffix in kind.suffixes]


def format_named(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes), None)


def format_inside(path: Path) -> Format:
    with open(path, "rb") as file:
        start = file.read(16)
    for kind in FORMATS:
        if re.match(kind.signature, start, re.DOTALL):
            return kind
    refuse_scientific(path)
    raise ValueError(f"it is {'no image of a known format' if start else 'empty'}")


def read_pages(path: Path, limit: int) -> Iterator[Page]:
    """The pages of a file, whatever its name says, if none has over `limit` pixels."""
    return format_inside(path).read(path, limit)


def write_pages(
    source: Path, kind: Format, pages: Iterable[Page], targets: Mapping[Path, Path]
) -> None:
    """Write the pages that came from `source`. `targets` tells where it and its fellows go."""
    path = targets[source]
    with atomic_file(path) as file:
        kind.write(file, (_fitted(tiff.relinked(page, source, targets), kind) for page in pages))


def _fitted(page: Page, kind: Format) -> Page:
    """Refuse pixels that a format cannot hold, and note the metadata that it cannot."""
    dtype = page.pixels.dtype
    if page.source == kind.name and page.converted_from is None:
        return page
    needs = {
        "alpha": page.extra > 0,
        "CMYK": page.cmyk,
        "extra samples": not page.straight_alpha,
        "pages": page.count > 1,
        "16-bit values": dtype == np.uint16,
        "float, signed or 32-bit values": dtype not in (np.uint8, np.uint16),
        "such channels": (page.colours.shape[2] not in (1, 3) and not page.cmyk) or page.extra > 1,
    }
    if lacking := [name for name, needed in needs.items() if needed and name not in kind.holds]:
        raise ValueError(f"{kind.name.upper()} cannot hold its {' or '.join(lacking)}; TIFF can")
    if page.source == kind.name:
        return page
    if kind.name not in ("pnm", "npy"):
        page.widen()
    if (
        kind.name == "webp"
        and page.colours.shape[2] == 1
        and page.metadata.pop("ICC profile", None)
    ):
        page.private.append("grey ICC profile")  # WebP has only RGB.
    if "EXIF" not in kind.holds:
        page.pixels = upright(page)
    if lost := [name for name in page.metadata if name not in kind.holds] + page.private:
        page.notes.append(f"left out of the {kind.name.upper()}: {', '.join(dict.fromkeys(lost))}")
    return page


def upright(page: Page) -> np.ndarray:
    """The pixels as a viewer shows them."""
    orientation = exif.parsed(page.metadata.get("EXIF")).get(ORIENTATION, 1)
    pixels = page.pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else page.pixels
    return pixels[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]
