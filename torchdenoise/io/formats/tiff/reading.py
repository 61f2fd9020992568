"""Reading the pages of a TIFF file, with everything needed to write them back."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .. import exif
from ..page import DESCRIPTION, Page, check_size
from ..volumes import geometry_by_page
from .directories import Tag, read_tags
from .headers import Header, read_header
from .ome import is_ome
from .pyramids import find_main_pages
from .series import count_planes, imagej_size, series_from_metadata, with_default_series

XMP, ICC = 700, 34675
# Tags that describe how the pixels are stored. They are written again, not copied.
_STORAGE = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 320}
_STORAGE |= {*range(322, 326), 330, 338, 339, 347, *range(512, 522), *range(529, 533), 32997, 32998}
_STORAGE |= {40965, *exif.DIRECTORIES}
# Tags that need no warning of their own when the page is converted to another format.
_NO_WARNING_TAGS = {254, 255, 282, 283, 296, DESCRIPTION, XMP, ICC, *exif.MAIN_TAGS}
# Tags that contain file offsets, which would be wrong in the output.
_OFFSET_TAGS = {34412: "LSM", 33560: "SIS", 400: "profile"}
_OFFSET_TAGS |= dict.fromkeys(range(33628, 33632), "STK")
_NODATA = 42113
_POINTER_TYPES = 13, 18
_KEPT_COMPRESSIONS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "MASK", "CFA")


class Layout(NamedTuple):
    """The layout of a whole file.

    If it is `contiguous`, readers locate later pages by their offset from the first page. With
    `single_directory`, the later pages have no directories.
    """

    byteorder: Any = "<"
    bigtiff: bool = False
    header: Header = Header()
    contiguous: bool = False
    single_directory: bool = False


def read(path: Path, limit: int) -> Iterator[Page]:
    with tifffile.TiffFile(path, is_ome=False, is_lsm=False, is_scanimage=False) as file:
        stored: list[Any] = [file.pages.get(i, aspage=True) for i in range(len(file.pages))]
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if not stored or any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError("the file is truncated")
        if stored[0].is_reduced and stored[0].subifds:
            raise ValueError("the pages are only previews, as in a camera raw file")
        planes = count_planes(file, stored)
        series = series_from_metadata(path, file, stored, planes)
        main_pages = find_main_pages(stored, series, lambda index: _read_page(stored[index], limit))
        series = with_default_series(series, [stored[index] for index in main_pages])
        geometry = geometry_by_page(series, range(planes) if planes > 1 else main_pages)
        header = read_header(file, stored)
        # Pages extracted from an ImageJ stack keep a wrong count, so their directories are used.
        is_stack = file.is_imagej and imagej_size(file, "images") <= len(stored)
        contiguous = is_stack or planes > 1 or header.gap > 0
        shared = {"layout": Layout(file.byteorder, file.is_bigtiff, header, contiguous)}
        for index, auxiliary in main_pages.items():
            page = _read_page(stored[index], limit)
            page.count, page.index, page.geometry = len(geometry), index, geometry[index]
            page.native |= shared | {"auxiliary": []}
            for number, reduced in auxiliary:
                page.native["auxiliary"].append((_read_page(stored[number], limit), reduced))
                page.nonportable.append("reduced-size copies" if reduced else "mask or label")
            if stored[index].is_reduced and index:
                page.notes.append("the reduced-size pages are restored as separate images")
            if header.start:
                page.nonportable.append(f"{header.name} header")
            elif header.name:
                page.notes.append(f"the {header.name} header cannot be written and is dropped")
            yield page
            for plane in range(1, planes):
                later = _read_page(stored[0], limit, plane)
                later.native |= shared | {"no directory": True}
                yield replace(later, count=planes, index=plane, geometry=geometry[plane])


def _read_page(stored: Any, limit: int, plane: int = 0) -> Page:
    check_size(stored.imagelength, stored.imagewidth * stored.imagedepth, limit)
    kind = PHOTOMETRIC(stored.photometric).name
    is_jpeg = stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if kind == "YCBCR" and is_jpeg and stored.planarconfig == 1:
        kind = "RGB"  # The decoder converts it.
    if kind not in _READABLE or stored.imagedepth > 1:
        raise ValueError(f"TIFF pages of type {kind} with axes {stored.axes} are not supported")
    pixels, bits, planar = _read_pixels(stored, plane), stored.bitspersample, stored.axes[0] == "S"
    pixels = np.moveaxis(pixels, 0, -1) if planar else pixels
    palette = kind == "PALETTE" and not _is_display_colormap(stored)
    page = Page(_apply_palette(pixels, stored.colormap) if palette else pixels, source="tiff")
    page.palette, page.cmyk = palette, kind == "SEPARATED"
    if page.pixels.dtype.kind == "u" and bits < 8 * page.pixels.itemsize and not palette:
        page.max_value = 2**bits - 1
    extras = [sample for sample in stored.extrasamples if sample or not kind.startswith("MINIS")]
    page.extra, page.straight_alpha = len(extras), all(sample == 2 for sample in extras)
    if EXTRASAMPLE.ASSOCALPHA in extras and kind != "MINISWHITE":
        page.premultiplied = extras.index(EXTRASAMPLE.ASSOCALPHA) - len(extras)
    elif kind == "RGB" and planar and page.extra == 1 and stored.is_shaped:
        page.extra = 0
        page.notes.append(
            "the four planes are marked as RGBA, which tifffile does for any stack of four; "
            "they are restored as four images"
        )
    if kind == "MINISWHITE":
        invert(page)
    compression = stored.compression if stored.compression in _KEPT_COMPRESSIONS else "zlib"
    options = {"photometric": kind, "compression": compression, "colormap": stored.colormap}
    options |= {"extrasamples": stored.extrasamples or None}
    options |= {"predictor": stored.predictor if stored.predictor > 1 else None}
    options |= {"tile": (stored.tilelength, stored.tilewidth) if stored.is_tiled else None}
    tags = _kept_tags(stored, page)
    page.native = {"tags": tags, "options": options, "bits": bits, "planar": planar}
    _read_metadata(stored, page)
    if stored.colormap is not None and not palette:
        page.nonportable.append("colour table")
    return page


def _read_pixels(stored: Any, plane: int) -> np.ndarray:
    file = stored.parent.filehandle
    ends = map(sum, zip(stored.dataoffsets, stored.databytecounts, strict=True))
    if max(ends, default=0) > file.size:
        raise ValueError("the file is truncated")
    if not plane:
        return stored.asarray()
    file.seek(stored.dataoffsets[0] + plane * stored.nbytes)
    dtype = stored.dtype.newbyteorder(stored.parent.byteorder)
    return file.read_array(dtype, stored.size).reshape(stored.shape)


def _kept_tags(stored: Any, page: Page) -> list[Tag]:
    tags = [tag for tag in read_tags(stored) if tag.code not in _STORAGE]
    dropped = [tag.code for tag in tags if tag.code in _OFFSET_TAGS or tag.kind in _POINTER_TYPES]
    for code in dropped:
        name = _OFFSET_TAGS.get(code, stored.tags[code].name)
        page.notes.append(f"the {name} metadata cannot be written and is dropped")
    page.notes += ["the reduced-size copies are dropped"] * bool(stored.subifds)
    return [tag for tag in tags if tag.code not in dropped]


def _read_metadata(stored: Any, page: Page) -> None:
    values = {tag.code: tag.data for tag in page.native["tags"]}
    names = {"ICC profile": ICC, "XMP": XMP}
    page.metadata = {name: values[code] for name, code in names.items() if code in values}
    if 282 in values and 283 in values and stored.resolutionunit != 1:
        page.metadata["resolution"] = stored.get_resolution("inch")
    if _NODATA in values:
        text = values[_NODATA].strip(b"\0 ").decode("latin-1")
        try:
            page.nodata = float(text.replace(",", "."))
        except ValueError:
            raise ValueError(f"the nodata value {text!r} is not a number") from None
    # ImageJ may mark three fluorescence channels as RGB; its description gives the channel count.
    multichannel = (stored.parent.imagej_metadata or {}).get("channels", 1) > 1
    is_grey = PHOTOMETRIC(stored.photometric).name.startswith("MINIS")
    page.independent_channels = multichannel or is_grey
    if stored.description:
        page.metadata["description"] = stored.description
    if block := exif.from_tiff(stored):
        page.metadata["EXIF"] = block
    codes = [code for code in values if code not in _NO_WARNING_TAGS]
    page.nonportable += [f"{stored.tags[code].name} tag" for code in codes]


def _is_display_colormap(stored: Any) -> bool:
    """Return whether the colour table is only for display, so the indices are what to denoise."""
    first = stored.parent.pages.first
    if stored.parent.is_imagej or is_ome(first.description.encode()) or stored.bitspersample > 8:
        return True
    colours = stored.colormap.astype(int)
    return colours.shape[1] == 256 and np.abs(np.diff(colours)).max() <= colours.max() / 16


def _apply_palette(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    """Apply a palette. Its 16-bit entries are usually 8-bit colours, scaled by 257, 256 or 1."""
    for scale in (257, 256, 1):
        if not (colormap % scale).any() and colormap.max() // scale < 256:
            colormap = (colormap // scale).astype(np.uint8)
            break
    return colormap.T[indices.astype(np.uint16)]


def invert(page: Page) -> None:
    colours = page.colours
    white = page.max_value or (np.iinfo(colours.dtype).max if colours.dtype.kind == "u" else 0)
    np.subtract(colours.dtype.type(white), colours, out=colours)
