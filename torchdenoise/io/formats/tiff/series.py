"""Grouping the pages of a TIFF file into arrays (series), according to its metadata."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from tifffile import EXTRASAMPLE

from ..spacing import UNKNOWN_SPACING, Spacing, micrometres
from ..volumes import Series, partial_series, row_major_series, unknown_layout
from .ome_series import ome_series

_VENDORS = "fluoview", "sis", "qpi", "scn", "scanimage"  # tifffile knows the axes of these.
_PADDING = 16  # Bytes.


def count_planes(file: Any, stored: list[Any]) -> int:
    """Return the number of planes per directory: usually 1, more in ImageJ stacks over 4 GB."""
    message = "the stack does not have one directory per page; save it as OME-TIFF"
    if file.is_stk and stored[0].tags[33629].count > 1:
        raise ValueError(message)
    images = imagej_size(file, "images")
    infos = ((page, _shape_info(page) or {}) for page in stored)
    counts = {p.index: math.prod(n["shape"]) // p.size for p, n in infos if n.get("truncated")}
    counts |= {0: images} if images > len(stored) else {}
    for index, count in counts.items():
        page = stored[index]
        if count < 2 or not page.is_final:
            continue
        # A page extracted from a stack keeps the count, but no more planes follow it.
        end = page.dataoffsets[0] + page.nbytes
        starts = [other.offset for other in stored[index : index + 2]]
        starts += [tag.valueoffset for tag in page.tags.values()]
        following = min((start for start in starts if start >= end), default=file.filehandle.size)
        if following - end >= (count - 1) * page.nbytes:
            if len(stored) > 1:
                raise ValueError(message)
            return count
        if len(stored) == 1 and following == file.filehandle.size > end + _PADDING:
            raise ValueError("the file is truncated")
    return 1


def series_from_metadata(path: Path, file: Any, stored: list[Any], planes: int) -> list[Series]:
    if stored[0].is_ome and planes == 1:
        return ome_series(path, stored)
    if file.is_imagej:
        return [_imagej_series(file, stored, planes)]
    return list(_shaped_series(stored, planes)) or _vendor_series(file, stored)


def with_default_series(described: list[Series], main_pages: Sequence[Any]) -> list[Series]:
    """Return the described series or, if no metadata relates the pages, one per page shape."""
    if main_pages[0].is_ome or any(len(s.positions) > 1 or s.planar or s.note for s in described):
        return described
    groups, spacing = defaultdict(list), described[0].spacing if described else UNKNOWN_SPACING
    for page in main_pages:
        groups[page.shape, page.dtype, page.photometric].append(page.index)
    all_series = (row_major_series(group, [len(group)], "I") for group in groups.values())
    return [series._replace(spacing=spacing) for series in all_series]


def imagej_size(file: Any, key: str) -> int:
    size = (file.imagej_metadata or {}).get(key)
    return size if isinstance(size, int) and size > 1 else 1


def _imagej_series(file: Any, stored: list[Any], planes: int) -> Series:
    first, images = stored[0], imagej_size(file, "images")
    names = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {axis: imagej_size(file, name) for axis, name in names.items()}
    in_samples = first.axes == "SYX" or images == sizes["T"] * sizes["Z"]
    if sizes["C"] == first.samplesperpixel and in_samples:
        images, sizes["C"] = sizes["T"] * sizes["Z"], 1
    axes = str(file.imagej_metadata.get("order")).upper()[::-1]
    axes = axes if sorted(axes) == sorted(sizes) else "TZC"
    shape = [sizes[axis] for axis in axes]
    if math.prod(shape) == 1:
        shape, axes = [images], "I"
    same_shape = [page.index for page in stored if page.shape == first.shape]
    indices = (range(planes) if planes > 1 else same_shape)[: math.prod(shape)]
    spacing = _imagej_spacing(file.imagej_metadata, first)
    series = row_major_series(indices, shape, axes)._replace(spacing=spacing)
    is_complete = len(indices) == math.prod(shape)
    return series if is_complete else partial_series(series, indices, "ImageJ description")


def _imagej_spacing(metadata: dict[str, Any], page: Any) -> Spacing:
    unit = metadata.get("unit")
    # Writers store a resolution of 1 when they are given none.
    x, y = (1 / r if r and page.resolution != (1, 1) else None for r in page.resolution)
    return (
        micrometres(metadata.get("spacing"), metadata.get("zunit", unit)),
        micrometres(y, metadata.get("yunit", unit)),
        micrometres(x, unit),
    )


def _shape_info(page: Any) -> dict[str, Any] | None:
    """Return tifffile's description of the array starting at this page, if it is consistent."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        text = page.shaped_description or ""
        info = json.loads(text) if text[:1] == "{" else {"shape": json.loads(f"[{text[7:-1]}]")}
        if text and min(info["shape"]) > 0 and math.prod(info["shape"]) % page.size == 0:
            return info
    return None


def _shaped_series(stored: list[Any], planes: int) -> Iterator[Series]:
    end = 0
    for page in stored:
        if page.index < end or not (info := _shape_info(page)):
            continue
        shape, axes = info["shape"], str(info.get("axes", ""))
        axes, count = axes * (len(axes) == len(shape)), math.prod(shape) // page.size
        following = stored[page.index : page.index + count]
        indices = range(planes) if planes > 1 else _consecutive_pages(page, following)
        series = _array_series(indices, shape, axes or "Q" * len(shape), count)
        if len(indices) < count:
            series = partial_series(series, indices, "description")
        end = indices[-1] + 1
        yield _mark_planar(series, page, axes, len(stored) * planes == 1)


def _consecutive_pages(first: Any, pages: list[Any]) -> list[int]:
    def continues(page: Any) -> bool:
        is_start = page.shaped_description not in (None, first.shaped_description)
        return page.shape == first.shape and not is_start

    return [page.index for page in takewhile(continues, pages)]


def _mark_planar(series: Series, page: Any, axes: str, is_only_page: bool) -> Series:
    """Mark the series as planar if tifffile stored its 3 or 4 slices as colour planes."""
    if page.axes != "SYX" or EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        return series
    if axes[-3:-2] == ("Z" if "Z" in axes else "T"):
        return series._replace(planar=True, note="")
    if axes or not is_only_page:
        return series
    note = "the file does not name the axis of its planes; they are treated as Z slices"
    return series._replace(planar=True, note=note)


def _array_series(indices: Iterable[int], shape: Sequence[int], axes: str, count: int) -> Series:
    """Return the series of an array stored in `count` pages. Its last axes lie within a page."""
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) >= count)
    return row_major_series(islice(indices, count), shape[:lead], axes[:lead])


def _vendor_series(file: Any, stored: list[Any]) -> list[Series]:
    # tifffile would lose the last page of an old ScanImage file.
    file.is_scanimage = file.is_bigtiff and stored[0].is_scanimage
    if not any(getattr(file, f"is_{name}") for name in _VENDORS):
        return []
    try:
        return [
            _array_series((page.index for page in s), s.shape, s.axes, s.size // s.keyframe.size)
            for s in file.series
        ]
    except Exception as error:  # The parsers can raise anything; the pixels may still be valid.
        indices = [page.index for page in stored if not page.is_reduced]
        return [unknown_layout(indices, f"the metadata cannot be read ({error})")]
