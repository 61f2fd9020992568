"""Writing pages as a TIFF."""

import io
import json
import struct
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION

from .. import exif
from ..page import DESCRIPTION, Page
from .directories import STRIP_OFFSETS, Directories, Tag, replace_tags, reserve_space
from .headers import Header, write_blocks
from .pyramids import downsample
from .reading import ICC, XMP, Layout, invert

_COLORMAP, _SAMPLE_RANGES = 320, (280, 281, 340, 341)
_RESOLUTION = 282, 283, 296
_MAX_STORAGE_TAGS = 24
_MAX_CLASSIC_BYTES = 2**32 - 2**26


class _Entry(NamedTuple):
    """The contents to add to the directory that tifffile wrote with index `number`.

    `pixel_offset` is the position of the pixel data, if it was written without tifffile.
    """

    number: int
    tags: list[Tag] | None
    exif: dict[int, Any]
    pixel_offset: int | None
    reserved: range


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    pages = iter(pages)
    first = next(pages)
    layout = _layout_for(first)
    entries: list[_Entry] = []
    target: Any = _FileWithoutDescriptor(file)
    with tifffile.TiffWriter(target, bigtiff=layout.bigtiff, byteorder=layout.byteorder) as writer:
        file.write(layout.header.start)
        count, last_key = 0, None
        for page in _with_auxiliary_pages(chain([first], pages)):
            from_tiff = page.source == "tiff"
            pixels, options = _source_options(page) if from_tiff else _default_options(page)
            tags = _source_tags(page, options, layout.byteorder) if from_tiff else None
            nested, key = _exif(page, options, layout.bigtiff), _storage_key(pixels, options)
            if layout.contiguous and key is not None and key == last_key:
                reserved = reserve_space(file, layout.header.gap) if layout.header.gap else range(0)
                offset: int | None = file.seek(0, 2)
                dtype = pixels.dtype.newbyteorder(layout.byteorder)
                file.write(np.ascontiguousarray(pixels, dtype).data)
            else:
                # Keep each directory next to its pixels: some readers assume equally spaced pages.
                size = 20 * (len(tags or options.get("extratags", [])) + _MAX_STORAGE_TAGS)
                reserved, offset = reserve_space(file, size if from_tiff or nested else 0), None
                options |= {"rowsperstrip": len(page.pixels)} if layout.contiguous else {}
                writer.write(pixels, metadata=None, software=False, **options)
                count, last_key = count + 1, key
            if not entries or not (layout.single_directory or page.native.get("no directory")):
                entries.append(_Entry(count - 1, tags, nested, offset, reserved))
            elif layout.single_directory and any(n.endswith(" tag") for n in page.nonportable):
                page.notes.append("a stack of over 4 GB keeps only the tags of its first page")
    if any(entry.reserved for entry in entries):
        _write_directories(Directories(file), entries, layout.header)


def _layout_for(first: Page) -> Layout:
    layout = first.native["layout"] if first.source == "tiff" else Layout()
    contiguous = layout.contiguous and first.native["options"]["compression"] == COMPRESSION.NONE
    large = first.pixels.nbytes * first.count > _MAX_CLASSIC_BYTES and not layout.bigtiff
    # ImageJ cannot read BigTIFF. It reads a large stack using only the first directory.
    single_directory = large and contiguous and not layout.header.gap
    header = layout.header
    if header.start and (first.converted_from is not None or large):
        first.notes.append(f"the {header.name} header would be outdated and is dropped")
        header = Header()
    bigtiff = layout.bigtiff or (large and not single_directory)
    return Layout(layout.byteorder, bigtiff, header, contiguous, single_directory)


def _storage_key(pixels: Any, options: dict[str, Any]) -> tuple[Any, ...] | None:
    """Return a key that is equal for pages stored alike, or None unless stored as raw bytes."""
    is_raw = isinstance(pixels, np.ndarray) and pixels.dtype != bool and not options.get("tile")
    if not is_raw or options["compression"] != COMPRESSION.NONE:
        return None
    colormap = np.ravel(options["colormap"]).tolist()
    return pixels.shape, pixels.dtype, options["photometric"], colormap


def _write_directories(directories: Directories, entries: list[_Entry], header: Header) -> None:
    offsets = []
    for number, source_tags, nested, pixel_offset, reserved in entries:
        tags = directories.original[number]
        if source_tags is not None:
            tags = replace_tags([tag for tag in tags if tag.code not in _RESOLUTION], source_tags)
        if pixel_offset is not None:
            (old,) = (tag for tag in tags if tag.code == STRIP_OFFSETS)
            starts = np.frombuffer(old.data, f"{directories.order}u{len(old.data) // old.length}")
            moved = (starts - starts[0] + starts.dtype.type(pixel_offset)).astype(starts.dtype)
            tags = replace_tags(tags, [old._replace(data=moved.tobytes())])
        offsets.append(directories.append(tags, nested, reserved))
    write_blocks(header, directories, offsets)


def _with_auxiliary_pages(pages: Iterable[Page]) -> Iterator[Page]:
    for page in pages:
        auxiliary = page.native.get("auxiliary", []) if page.source == "tiff" else []
        for other, is_copy in auxiliary:
            if is_copy:
                height, width, _ = other.pixels.shape
                other.pixels = downsample(page.pixels, height, width, page.nodata)
                other.max_value, other.converted_from = page.max_value, page.converted_from
                other.palette = page.palette
        yield page
        yield from (other for other, _ in auxiliary)


def _exif(page: Page, options: dict[str, Any], bigtiff: bool) -> dict[int, Any]:
    """Return the nested EXIF directories. Main tags from another format are added to `options`."""
    main, nested, lost = exif.for_tiff(page.metadata.get("EXIF"))
    page.notes += [f"not stored in the TIFF: EXIF {name}" for name in lost]
    if page.source != "tiff":
        no_description = "description" not in options
        options["extratags"] += [tag for tag in main if tag[0] != DESCRIPTION or no_description]
    if nested and bigtiff:
        page.notes.append("the EXIF data cannot be written to BigTIFF and is dropped")
    return {} if bigtiff else nested


def _source_tags(page: Page, options: dict[str, Any], order: str) -> list[Tag]:
    tags = page.native["tags"]
    if page.converted_from is not None:
        tags = [tag for tag in tags if tag.code not in _SAMPLE_RANGES]
    if options["photometric"] == "RGB" and page.native["options"]["photometric"] == "PALETTE":
        tags = [_add_channel_axis(tag) if tag.code == DESCRIPTION else tag for tag in tags]
    # tifffile always writes 256 colours.
    if options["photometric"] == "PALETTE" and page.native["bits"] < 8:
        colours = options["colormap"][:, : 2 ** page.native["bits"]].ravel()
        data = struct.pack(f"{order}{len(colours)}H", *colours)
        tags = [*tags, Tag(_COLORMAP, 3, len(colours), data)]
    return tags


def _add_channel_axis(description: Tag) -> Tag:
    """Add a channel axis to tifffile's shape description, for a palette image that became RGB."""
    if not description.data.startswith(b'{"shape":'):
        return description
    info = json.loads(description.data.rstrip(b"\0"))
    info["shape"].append(3)
    info |= {"axes": info["axes"] + "S"} if "axes" in info else {}
    data = json.dumps(info).encode() + b"\0"
    return description._replace(data=data, length=len(data))


def _source_options(page: Page) -> tuple[Any, dict[str, Any]]:
    options, bits = dict(page.native["options"]), page.native["bits"]
    if page.converted_from is not None:
        options |= _float_options(page)
    if options["photometric"] == "MINISWHITE":
        invert(page)
    pixels = page.squeezed
    if page.palette and (indexed := page.to_palette(min(bits, 8))):
        pixels, colours = indexed
        colours = colours.astype(np.uint16) * (257 if colours.itemsize == 1 else 1)
        options["colormap"] = colours.T
    elif page.palette:
        options |= {"photometric": "RGB", "colormap": None}
    if options["colormap"] is not None and bits <= 8:
        colours = options["colormap"]
        options["colormap"] = np.pad(colours, ((0, 0), (0, 256 - colours.shape[1])))
    if pixels.ndim == 3:
        options["planarconfig"] = "separate" if page.native["planar"] else "contig"
        pixels = np.moveaxis(pixels, -1, 0) if page.native["planar"] else pixels
    if options["compression"] in (COMPRESSION.NONE, COMPRESSION.PACKBITS):
        options["predictor"] = None
    if page.max_value is None and (options["photometric"] != "PALETTE" or bits >= 8):
        return pixels, options
    if page.max_value == 1:
        return pixels.astype(bool), options | {"predictor": None}
    # Unusual bit depths are packed here: tifffile would first swap the bytes of a big-endian file.
    strips = (_pack_bits(plane, bits) for plane in (pixels if page.native["planar"] else [pixels]))
    options |= {"shape": pixels.shape, "dtype": pixels.dtype, "rowsperstrip": len(page.pixels)}
    options |= dict.fromkeys(["compression", "predictor", "tile"])
    return strips, options | {"bitspersample": bits}


def _float_options(page: Page) -> dict[str, Any]:
    """Return the options that change for float pixels. Black is already 0 in the pixels."""
    options = page.native["options"]
    grey = page.pixels.shape[2] == 1 or options["photometric"] == "MINISWHITE"
    if grey and options["colormap"] is not None:
        page.notes.append("the colour table is dropped, because float images cannot have one")
    kind = "RGB" if options["photometric"] == "PALETTE" else options["photometric"]
    predictor = options["predictor"] and True
    return {"photometric": "MINISBLACK" if grey else kind, "colormap": None, "predictor": predictor}


def _pack_bits(values: np.ndarray, bits: int) -> bytes:
    """Pack rows with `bits` bits per value. Each row starts on a new byte."""
    shifts = np.arange(bits - 1, -1, -1, dtype=values.dtype)
    rows = (np.packbits(row.reshape(-1, 1) >> shifts & 1) for row in values)
    return b"".join(row.tobytes() for row in rows)


def _default_options(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    channels = page.colours.shape[2]
    kind = "SEPARATED" if page.cmyk else "RGB" if channels == 3 else "MINISBLACK"
    options: dict[str, Any] = {"photometric": kind, "compression": "zlib", "extratags": []}
    if page.pixels.shape[2] > 1:
        unnamed = channels - 1 if kind == "MINISBLACK" else 0
        options["planarconfig"] = "contig"
        options["extrasamples"] = [0] * unnamed + [2] * page.extra or None
    if "resolution" in page.metadata:
        options |= {"resolution": page.metadata["resolution"], "resolutionunit": "inch"}
    for name, code, tag_type in (("ICC profile", ICC, 7), ("XMP", XMP, 1)):
        if name in page.metadata:
            options["extratags"].append((code, tag_type, None, page.metadata[name], True))
    if "description" in page.metadata:
        options["description"] = page.metadata["description"].encode(errors="surrogateescape")
    return page.squeezed, options


class _FileWithoutDescriptor:
    """Hides a file's descriptor, with which NumPy would bypass Python and may miss a full disk."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.seek, self.tell, self.flush = file.write, file.seek, file.tell, file.flush

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
