"""Reading and writing image files. Metadata is preserved, or the user is warned of its loss."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..atomic import atomic_file
from . import exif, fits, jpeg, netpbm, nifti, npy, pillow, png, tiff, video
from .compression import is_gzip, open_plain_or_gzip, write_gzip
from .dicom import reject_dicom
from .extras import EXTRAS, FITS, NIFTI, VIDEO, Extra
from .page import ORIENTATION, Page

__all__ = ["Page", "apply_orientation", "format_from_suffix", "read_pages", "write_pages"]


class Format(NamedTuple):
    """A file format. `supports` lists the kinds of pixel data and metadata that it can store."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    read: Callable[[Path, int], Iterator[Page]]
    write: Callable[[BinaryIO, Iterable[Page]], None]
    supports: set[str]
    extra: Extra | None = None


def _plain_and_gzip(extra: Extra, module: Any, signature: bytes, *suffixes: str) -> list[Format]:
    plain = Format(extra.name, suffixes, signature, module.read, module.write, set(), extra)
    packed = tuple([f"{suffix}.gz" for suffix in suffixes if suffix != ".fz"])
    return [plain, plain._replace(suffixes=packed, write=partial(write_gzip, module.write))]


def _video(muxer: str, signature: bytes, *suffixes: str) -> Format:
    return Format(muxer, suffixes, signature, video.read, partial(video.write, muxer), set(), VIDEO)


_METADATA_BLOCKS = {"ICC profile", "EXIF", "XMP"}
_ALL_METADATA = _METADATA_BLOCKS | {"resolution", "description"}
_ANY_DTYPE = {"16-bit values", "float, signed or 32-bit values"}
_ANY_ARRAY = _ANY_DTYPE | {"alpha", "pages", "number of channels", "extra samples", "CMYK"}
# What each format can store.
_PNG = {"alpha", "16-bit values", *_ALL_METADATA}
_JPEG = {"CMYK", *_ALL_METADATA}
_TIFF = _ANY_ARRAY | _ALL_METADATA
_WEBP = {"alpha", *_METADATA_BLOCKS}
_PNM = {"16-bit values", "description"}
FORMATS = [
    Format("png", (".png",), rb"\x89PNG", png.read, png.write, _PNG),
    Format("jpeg", (".jpg", ".jpeg"), rb"\xff\xd8\xff", jpeg.read, jpeg.write, _JPEG),
    Format("tiff", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff.read, tiff.write, _TIFF),
    Format("webp", (".webp",), rb"RIFF....WEBP", pillow.read_webp, pillow.write_webp, _WEBP),
    Format("bmp", (".bmp",), rb"BM", pillow.read_bmp, pillow.write_bmp, {"alpha", "resolution"}),
    Format("pnm", (".pgm", ".ppm"), rb"P[2356]\s", netpbm.read, netpbm.write, _PNM),
    Format("npy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, _ANY_ARRAY),
    *_plain_and_gzip(NIFTI, nifti, rb".{344}n\+1\0|....n\+2\0", ".nii"),
    *_plain_and_gzip(FITS, fits, rb"SIMPLE  =", ".fits", ".fit", ".fts", ".fz"),
    _video("mov", rb"....(ftypqt|moov|mdat|wide)", ".mov"),
    _video("mp4", rb"....ftyp(?!hei|avif|mif1|crx)", ".mp4", ".m4v"),
    _video("webm", rb"\x1aE\xdf\xa3.{0,40}webm", ".webm"),
    _video("matroska", rb"\x1aE\xdf\xa3", ".mkv"),
    _video("avi", rb"RIFF....AVI ", ".avi"),
]
SUFFIXES = [suffix for kind in FORMATS for suffix in kind.suffixes]


def format_from_suffix(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.suffixes)), None)


def format_from_content(path: Path) -> Format:
    with open_plain_or_gzip(path) as file:
        start, is_packed = file.read(348), is_gzip(path)
    for kind in FORMATS:
        is_packed_kind = kind.suffixes[0].endswith(".gz")
        if is_packed == is_packed_kind and re.match(kind.signature, start, re.DOTALL):
            return kind
    reject_dicom(path)
    raise ValueError(f"the file is {'not an image in a known format' if start else 'empty'}")


def read_pages(path: Path, limit: int) -> Iterator[Page]:
    """Read a file's pages, detecting the format by content. `limit` is the maximum pixel count."""
    return format_from_content(path).read(path, limit)


def write_pages(
    source: Path, kind: Format, pages: Iterable[Page], targets: Mapping[Path, Path]
) -> None:
    """Write the pages read from `source`. `targets` maps each input of the run to its output."""
    path = targets[source]
    with atomic_file(path) as file:
        updated = (tiff.update_ome_xml(page, source, targets) for page in pages)
        kind.write(file, (_adapt(page, kind) for page in updated))


def _adapt(page: Page, kind: Format) -> Page:
    """Adapt a page to a format. Unsupported pixels are an error, and lost metadata a warning."""
    dtype, channels = page.pixels.dtype, page.colours.shape[2]
    if extra := EXTRAS.get(page.source) or kind.extra:
        if EXTRAS.get(page.source) != kind.extra:
            raise ValueError(f"{extra.title} files cannot be converted to or from other formats")
        return page
    if page.source == kind.name and page.converted_from is None:
        return page
    if dtype.kind == "c" and kind.name != "npy":
        raise ValueError("complex values can only be written to a .npy file")
    needs = {
        "alpha": page.extra > 0,
        "CMYK": page.cmyk,
        "extra samples": not page.straight_alpha,
        "pages": page.count > 1,
        "16-bit values": dtype == np.uint16,
        "float, signed or 32-bit values": dtype not in (np.uint8, np.uint16),
        "number of channels": (channels not in (1, 3) and not page.cmyk) or page.extra > 1,
    }
    if missing := [name for name, needed in needs.items() if needed and name not in kind.supports]:
        features = " or ".join(missing)
        raise ValueError(f"{kind.name.upper()} cannot store the image's {features}; TIFF can")
    if page.source == kind.name:
        return page
    if kind.name not in ("pnm", "npy"):
        page.scale_to_full_range()
    if kind.name == "webp" and channels == 1 and page.metadata.pop("ICC profile", None):
        page.nonportable.append("grey ICC profile")  # WebP has only RGB.
    if "EXIF" not in kind.supports:
        page.pixels = apply_orientation(page)
    if lost := [name for name in page.metadata if name not in kind.supports] + page.nonportable:
        names = ", ".join(dict.fromkeys(lost))
        page.notes.append(f"not stored in the {kind.name.upper()}: {names}")
    return page


def apply_orientation(page: Page) -> np.ndarray:
    """Return the pixels rotated and flipped according to the EXIF orientation."""
    orientation = exif.parse(page.metadata.get("EXIF")).get(ORIENTATION, 1)
    pixels = page.pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else page.pixels
    row_step = -1 if orientation in (3, 4, 7, 8) else 1
    column_step = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::row_step, ::column_step]
