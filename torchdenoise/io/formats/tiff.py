"""TIFF, a page at a time, with every tag that does not describe how the pixels are stored."""

import io
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from . import exif
from .page import Page, check_size

_DESCRIPTION, _XMP, _ICC = 270, 700, 34675
# Tags about storage, and pointers to other parts of the file.
_STORAGE = {
    *(
        254,
        255,
        256,
        257,
        258,
        259,
        262,
        266,
        273,
        277,
        278,
        279,
        282,
        283,
        284,
        288,
        289,
        292,
        293,
    ),
    *(
        296,
        317,
        320,
        322,
        323,
        324,
        325,
        330,
        338,
        339,
        347,
        529,
        530,
        531,
        532,
        32997,
        32998,
        40965,
    ),
    *range(512, 522),
    *exif.DIRECTORIES,
}
_POINTING = {34412: "LSM", 33629: "STK", 33628: "STK", 33630: "STK", 33631: "STK", 33560: "SIS"}
_KEPT_COMPRESSIONS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED")


def read(path: Path, limit: int) -> Iterator[Page]:
    with tifffile.TiffFile(path, is_ome=False, is_lsm=False, is_scanimage=False) as file:
        count = len(file.pages)
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if count == 0 or any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError("it is cut short")
        abridged = any(series.get("truncated") for series in file.shaped_metadata or ())
        if abridged or file.is_stk or (file.imagej_metadata or {}).get("images", 1) > count:
            raise ValueError("its stack has no directory for each page; save it as an OME-TIFF")
        for index in range(count):
            page = _page(file.pages.get(index, aspage=True), limit)
            page.count = count
            page.own["file"] = {"byteorder": file.byteorder, "bigtiff": file.is_bigtiff}
            page.own["imagej"] = file.is_imagej
            yield page


def _page(stored: Any, limit: int) -> Page:
    check_size(stored.imagelength, stored.imagewidth * stored.imagedepth, limit)
    kind = PHOTOMETRIC(stored.photometric).name
    is_jpeg = stored.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if kind == "YCBCR" and is_jpeg and stored.planarconfig == 1:
        kind = "RGB"  # The decoder converts it.
    if kind not in _READABLE or stored.imagedepth > 1:
        raise ValueError(f"TIFF pixels of the kind {kind}, {stored.axes} are not supported")
    ends = map(sum, zip(stored.dataoffsets, stored.databytecounts, strict=True))
    if max(ends, default=0) > stored.parent.filehandle.size:
        raise ValueError("it is cut short")
    pixels, bits = stored.asarray(), stored.bitspersample
    pixels = np.moveaxis(pixels, 0, -1) if stored.axes[0] == "S" else pixels
    # A microscope's false-colour table is a way of showing intensities, which are what to denoise.
    palette = kind == "PALETTE" and not stored.parent.is_imagej
    page = Page(_looked_up(pixels, stored.colormap) if palette else pixels, source="tiff")
    page.palette, page.cmyk = palette, kind == "SEPARATED"
    if page.pixels.dtype.kind == "u" and bits < 8 * page.pixels.itemsize and not palette:
        page.top = 2**bits - 1
    grey = kind.startswith("MINIS")
    page.extra = sum(1 for sample in stored.extrasamples if sample or not grey)
    page.straight_alpha = all(sample == 2 for sample in stored.extrasamples if sample or not grey)
    if kind == "MINISWHITE":
        _invert(page)

    tags = [tag for tag in stored.tags.values() if tag.code not in _STORAGE | _POINTING.keys()]
    lost = {_POINTING[code] for code in _POINTING if code in stored.tags}
    page.notes += [f"its {name} metadata cannot be written, and is left out" for name in lost]
    page.notes += ["its reduced-size copies are left out"] * bool(stored.subifds)
    compression = stored.compression if stored.compression in _KEPT_COMPRESSIONS else "zlib"
    options = {"photometric": kind, "compression": compression, "subfiletype": stored.subfiletype}
    options |= {"extrasamples": stored.extrasamples or None, "colormap": stored.colormap}
    if 282 in stored.tags and 283 in stored.tags:
        options["resolution"] = stored.tags[282].value, stored.tags[283].value
        options["resolutionunit"] = stored.resolutionunit
        if stored.resolutionunit != 1:
            page.metadata["resolution"] = stored.get_resolution("inch")
    raw = [_writable(tag) for tag in tags]
    page.own = {"tags": raw, "options": options, "bits": bits, "planar": stored.axes[0] == "S"}
    values = {code: value for code, _, _, value, _ in raw}
    page.metadata |= {
        name: values[n] for name, n in (("ICC profile", _ICC), ("XMP", _XMP)) if n in values
    }
    if stored.description:
        page.metadata["description"] = stored.description
    if block := exif.from_tiff(stored):
        page.metadata["EXIF"] = block
    page.private = [
        f"{t.name} tag" for t in tags if t.code not in (_DESCRIPTION, _XMP, _ICC, *exif.MAIN)
    ]
    return page


def _writable(tag: Any) -> tuple[Any, ...]:
    code, kind, count, value, _ = tag.astuple()
    if kind in (5, 10):  # Given fractions as bytes, tifffile counts each of them twice.
        value = np.frombuffer(value, f"{tag.parent.byteorder}{'u' if kind == 5 else 'i'}4").tolist()
    return code, kind, count, value, True


def _looked_up(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    """Palettes have 16 bits, but nearly all hold 8-bit colours, scaled in one of three ways."""
    for scale in (257, 256, 1):
        if not (colormap % scale).any() and colormap.max() // scale < 256:
            colormap = (colormap // scale).astype(np.uint8)
            break
    return colormap.T[indices.astype(np.uint16)]


def _invert(page: Page) -> None:
    colours = page.colours
    white = page.top or (np.iinfo(colours.dtype).max if colours.dtype.kind == "u" else 0)
    np.subtract(colours.dtype.type(white), colours, out=colours)


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    pages = iter(pages)
    first = next(pages)
    large = first.pixels.nbytes * first.count > 2**32 - 2**26
    small_palettes = False
    target: Any = _Checked(file)
    layout: Any = (
        first.own["file"] if first.source == "tiff" else {"byteorder": "<", "bigtiff": False}
    )
    bigtiff, directories = layout["bigtiff"] or (large and not first.own.get("imagej")), []
    with tifffile.TiffWriter(target, bigtiff=bigtiff, byteorder=layout["byteorder"]) as writer:
        for page in chain([first], pages):
            pixels, options = _own_options(page) if page.source == "tiff" else _new_options(page)
            main, nested, lost = exif.for_tiff(page.metadata.get("EXIF"))
            page.notes += [f"left out of the TIFF: EXIF {name}" for name in lost]
            if nested and bigtiff:
                page.notes.append("BigTIFF cannot hold its EXIF, which is left out")
                nested = {}
            # A file's own tags hold these already, and a description makes way for another.
            main = [tag for tag in main if tag[0] != _DESCRIPTION or "description" not in options]
            tags = options["extratags"] + (main if page.source != "tiff" else [])
            options["extratags"] = tags + exif.placeholders(nested)
            directories.append(nested)
            small_palettes |= page.palette and "bitspersample" in options
            # ImageJ finds later pages by their distance from the first.
            contiguous = (
                page.own.get("imagej", False) and options["compression"] == COMPRESSION.NONE
            )
            writer.write(pixels, metadata=None, software=False, contiguous=contiguous, **options)
    if small_palettes:
        _trim_palettes(file)
    exif.append_directories(file, directories, layout["byteorder"])


def _own_options(page: Page) -> tuple[Any, dict[str, Any]]:
    options, bits = page.own["options"] | {"extratags": page.own["tags"]}, page.own["bits"]
    if options["photometric"] == "MINISWHITE":
        _invert(page)
    pixels = page.squeezed
    if page.palette and (indexed := page.indexed(min(bits, 8))):
        pixels, colours = indexed
        colours = colours.astype(np.uint16) * (257 if colours.itemsize == 1 else 1)
        options["colormap"] = np.pad(colours.T, ((0, 0), (0, 256 - len(colours))))
    elif page.palette:
        options |= {"photometric": "RGB", "colormap": None}
    if pixels.ndim == 3:
        options["planarconfig"] = "separate" if page.own["planar"] else "contig"
        pixels = np.moveaxis(pixels, -1, 0) if page.own["planar"] else pixels
    if page.top is None and (options["photometric"] != "PALETTE" or bits >= 8):
        return pixels, options
    if page.top == 1:
        return pixels.astype(bool), options
    # Odd depths are packed here: tifffile would first swap the bytes of a big-endian file.
    planes = pixels if page.own["planar"] else [pixels]
    strips = (imagecodecs.packints_encode(p.ravel(), bits, runlen=p[0].size) for p in planes)
    options |= {"shape": pixels.shape, "dtype": pixels.dtype, "rowsperstrip": len(page.pixels)}
    return map(bytes, strips), options | {"bitspersample": bits, "compression": None}


def _trim_palettes(file: BinaryIO) -> None:
    """tifffile writes 256 colours, but a palette has one for each value of the depth."""
    file.seek(0)
    written: Any
    with tifffile.TiffFile(file) as written:
        for page in written.pages:
            if page.photometric == PHOTOMETRIC.PALETTE and page.bitspersample < 8:
                colours = page.colormap[:, : 2**page.bitspersample]
                page.tags["ColorMap"].overwrite(colours.ravel().tolist())


def _new_options(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    channels = page.colours.shape[2]
    kind = "SEPARATED" if page.cmyk else "RGB" if channels == 3 else "MINISBLACK"
    options: dict[str, Any] = {"photometric": kind, "compression": "zlib", "extratags": []}
    if page.pixels.shape[2] > 1:
        unnamed = channels - 1 if kind == "MINISBLACK" else 0
        options["planarconfig"] = "contig"
        options["extrasamples"] = [0] * unnamed + [2] * page.extra or None
    if "resolution" in page.metadata:
        options |= {"resolution": page.metadata["resolution"], "resolutionunit": "inch"}
    for name, code, kind_of_tag in (("ICC profile", _ICC, 7), ("XMP", _XMP, 1)):
        if name in page.metadata:
            options["extratags"].append((code, kind_of_tag, None, page.metadata[name], True))
    if "description" in page.metadata:
        options["description"] = page.metadata["description"].encode(errors="surrogateescape")
    return page.squeezed, options


class _Checked:
    """Hides a file's descriptor: with it NumPy writes past Python, and can miss a full disk."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.seek, self.tell, self.flush = file.write, file.seek, file.tell, file.flush

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
