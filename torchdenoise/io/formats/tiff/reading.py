"""Reading a TIFF's pages, with all that is needed to write them back."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .. import exif
from ..page import DESCRIPTION, Page, check_size
from ..volumes import places_of
from .directories import Tag, tags_of
from .headers import Header, read_header
from .ome import is_ome
from .pyramids import pictures_of
from .series import described_series, imagej_size, planes_in, with_assumed

XMP, ICC = 700, 34675
# Tags about how the pixels are stored, which tifffile states anew.
_STORAGE = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 320}
_STORAGE |= {*range(322, 326), 330, 338, 339, 347, *range(512, 522), *range(529, 533), 32997, 32998}
_STORAGE |= {40965, *exif.DIRECTORIES}
_UNMISSED = {254, 255, 282, 283, 296, DESCRIPTION, XMP, ICC, *exif.MAIN}  # In another format.
_POINTING = {
    34412: "LSM",
    33560: "SIS",
    400: "profile",
    **dict.fromkeys(range(33628, 33632), "STK"),
}
_NODATA = 42113
_POINTER_TYPES = 13, 18
_KEPT_COMPRESSIONS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "MASK", "CFA")


class Layout(NamedTuple):
    """How a whole file is laid out.

    Readers of a `contiguous` one find later pages by their distance from the first. An `abridged`
    one has no directory for those.
    """

    byteorder: Any = "<"
    bigtiff: bool = False
    header: Header = Header()
    contiguous: bool = False
    abridged: bool = False


def read(path: Path, limit: int) -> Iterator[Page]:
    with tifffile.TiffFile(path, is_ome=False, is_lsm=False, is_scanimage=False) as file:
        stored: list[Any] = [file.pages.get(i, aspage=True) for i in range(len(file.pages))]
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if not stored or any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError("it is cut short")
        if stored[0].is_reduced and stored[0].subifds:
            raise ValueError("its pages are only previews, as in a camera's raw file")
        planes = planes_in(file, stored)
        series = described_series(path, file, stored, planes)
        pictures = pictures_of(stored, series, lambda index: _page(stored[index], limit))
        series = with_assumed(series, [stored[index] for index in pictures])
        places = places_of(series, range(planes) if planes > 1 else pictures)
        header = read_header(file, stored)
        # Pages cut from an ImageJ stack are found by their directories, as its count is wrong.
        is_stack = file.is_imagej and imagej_size(file, "images") <= len(stored)
        contiguous = is_stack or planes > 1 or header.gap > 0
        whole = {"layout": Layout(file.byteorder, file.is_bigtiff, header, contiguous)}
        for index, companions in pictures.items():
            page = _page(stored[index], limit)
            page.count, page.index, page.place = len(places), index, places[index]
            page.own |= whole | {"companions": []}
            for number, reduced in companions:
                page.own["companions"].append((_page(stored[number], limit), reduced))
                page.private.append("reduced-size copies" if reduced else "mask or label")
            if stored[index].is_reduced and index:
                page.notes.append("its reduced-size pages are restored as pictures of their own")
            if header.start:
                page.private.append(f"{header.name} header")
            elif header.name:
                page.notes.append(f"its {header.name} header cannot be written, and is left out")
            yield page
            for plane in range(1, planes):
                later = _page(stored[0], limit, plane)
                own = later.own | whole | {"unlisted": True}
                yield replace(later, count=planes, index=plane, place=places[plane], own=own)


def _page(stored: Any, limit: int, plane: int = 0) -> Page:
    check_size(stored.imagelength, stored.imagewidth * stored.imagedepth, limit)
    kind = PHOTOMETRIC(stored.photometric).name
    is_jpeg = stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if kind == "YCBCR" and is_jpeg and stored.planarconfig == 1:
        kind = "RGB"  # The decoder converts it.
    if kind not in _READABLE or stored.imagedepth > 1:
        raise ValueError(f"TIFF pixels of the kind {kind}, {stored.axes} are not supported")
    pixels, bits, planar = _pixels(stored, plane), stored.bitspersample, stored.axes[0] == "S"
    pixels = np.moveaxis(pixels, 0, -1) if planar else pixels
    palette = kind == "PALETTE" and not _shows_intensities(stored)
    page = Page(_looked_up(pixels, stored.colormap) if palette else pixels, source="tiff")
    page.palette, page.cmyk = palette, kind == "SEPARATED"
    if page.pixels.dtype.kind == "u" and bits < 8 * page.pixels.itemsize and not palette:
        page.top = 2**bits - 1
    others = [sample for sample in stored.extrasamples if sample or not kind.startswith("MINIS")]
    page.extra, page.straight_alpha = len(others), all(sample == 2 for sample in others)
    if EXTRASAMPLE.ASSOCALPHA in others and kind != "MINISWHITE":
        page.premultiplied = others.index(EXTRASAMPLE.ASSOCALPHA) - len(others)
    elif kind == "RGB" and planar and page.extra == 1 and stored.is_shaped:
        page.extra = 0
        page.notes.append(
            "its four planes are marked as RGB and alpha, as tifffile marks any stack of four, "
            "and are restored as four images"
        )
    if kind == "MINISWHITE":
        invert(page)
    compression = stored.compression if stored.compression in _KEPT_COMPRESSIONS else "zlib"
    options = {"photometric": kind, "compression": compression, "colormap": stored.colormap}
    options |= {"extrasamples": stored.extrasamples or None}
    options |= {"predictor": stored.predictor if stored.predictor > 1 else None}
    options |= {"tile": (stored.tilelength, stored.tilewidth) if stored.is_tiled else None}
    page.own = {
        "tags": _kept_tags(stored, page),
        "options": options,
        "bits": bits,
        "planar": planar,
    }
    _read_metadata(stored, page)
    if stored.colormap is not None and not palette:
        page.private.append("colour table")
    return page


def _pixels(stored: Any, plane: int) -> np.ndarray:
    file = stored.parent.filehandle
    ends = map(sum, zip(stored.dataoffsets, stored.databytecounts, strict=True))
    if max(ends, default=0) > file.size:
        raise ValueError("it is cut short")
    if not plane:
        return stored.asarray()
    file.seek(stored.dataoffsets[0] + plane * stored.nbytes)
    dtype = stored.dtype.newbyteorder(stored.parent.byteorder)
    return file.read_array(dtype, stored.size).reshape(stored.shape)


def _kept_tags(stored: Any, page: Page) -> list[Tag]:
    tags = [tag for tag in tags_of(stored) if tag.code not in _STORAGE]
    pointing = [tag.code for tag in tags if tag.code in _POINTING or tag.kind in _POINTER_TYPES]
    for code in pointing:
        name = _POINTING.get(code, stored.tags[code].name)
        page.notes.append(f"its {name} metadata cannot be written, and is left out")
    page.notes += ["its reduced-size copies are left out"] * bool(stored.subifds)
    return [tag for tag in tags if tag.code not in pointing]


def _read_metadata(stored: Any, page: Page) -> None:
    values = {tag.code: tag.data for tag in page.own["tags"]}
    names = {"ICC profile": ICC, "XMP": XMP}
    page.metadata = {name: values[code] for name, code in names.items() if code in values}
    if 282 in values and 283 in values and stored.resolutionunit != 1:
        page.metadata["resolution"] = stored.get_resolution("inch")
    if _NODATA in values:
        text = values[_NODATA].strip(b"\0 ").decode("latin-1")
        try:
            page.nodata = float(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"its value for missing pixels, {text!r}, is no number") from None
    # ImageJ may mark three dyes as RGB, and tells what they are in its description.
    dyes = (stored.parent.imagej_metadata or {}).get("channels", 1) > 1
    page.unrelated = dyes or PHOTOMETRIC(stored.photometric).name.startswith("MINIS")
    if stored.description:
        page.metadata["description"] = stored.description
    if block := exif.from_tiff(stored):
        page.metadata["EXIF"] = block
    page.private += [f"{stored.tags[code].name} tag" for code in values if code not in _UNMISSED]


def _shows_intensities(stored: Any) -> bool:
    """Whether a colour table is a way of showing intensities, which are then what to denoise."""
    first = stored.parent.pages.first
    if stored.parent.is_imagej or is_ome(first.description.encode()) or stored.bitspersample > 8:
        return True
    colours = stored.colormap.astype(int)
    return colours.shape[1] == 256 and np.abs(np.diff(colours)).max() <= colours.max() / 16


def _looked_up(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    """Palettes have 16 bits, but nearly all hold 8-bit colours, scaled in one of three ways."""
    for scale in (257, 256, 1):
        if not (colormap % scale).any() and colormap.max() // scale < 256:
            colormap = (colormap // scale).astype(np.uint8)
            break
    return colormap.T[indices.astype(np.uint16)]


def invert(page: Page) -> None:
    colours = page.colours
    white = page.top or (np.iinfo(colours.dtype).max if colours.dtype.kind == "u" else 0)
    np.subtract(colours.dtype.type(white), colours, out=colours)
