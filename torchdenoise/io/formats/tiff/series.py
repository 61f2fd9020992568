"""The arrays that a TIFF's pages make, according to its metadata."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

from tifffile import EXTRASAMPLE

from ..spacing import UNDECLARED, Spacing, micrometres
from ..volumes import Series, cut_from, in_order, unknown_layout
from .ome_series import ome_series

_VENDORS = "fluoview", "sis", "qpi", "scn", "scanimage"  # tifffile knows the axes of these.
_PADDING = 16  # Bytes.


def planes_in(file: Any, stored: list[Any]) -> int:
    """How many planes follow one directory, as in ImageJ's stacks of over 4 GB; usually 1."""
    unlisted = "its stack has no directory for each page; save it as an OME-TIFF"
    if file.is_stk and stored[0].tags[33629].count > 1:
        raise ValueError(unlisted)
    images = imagej_size(file, "images")
    notes = ((page, _shaped(page) or {}) for page in stored)
    counts = {p.index: math.prod(n["shape"]) // p.size for p, n in notes if n.get("truncated")}
    counts |= {0: images} if images > len(stored) else {}
    for index, count in counts.items():
        page = stored[index]
        if count < 2 or not page.is_final:
            continue
        # A page that was cut from a stack keeps the count, but no more planes follow it.
        end = page.dataoffsets[0] + page.nbytes
        starts = [other.offset for other in stored[index : index + 2]]
        starts += [tag.valueoffset for tag in page.tags.values()]
        following = min((start for start in starts if start >= end), default=file.filehandle.size)
        if following - end >= (count - 1) * page.nbytes:
            if len(stored) > 1:
                raise ValueError(unlisted)
            return count
        if len(stored) == 1 and following == file.filehandle.size > end + _PADDING:
            raise ValueError("it is cut short")
    return 1


def described_series(path: Path, file: Any, stored: list[Any], planes: int) -> list[Series]:
    if stored[0].is_ome and planes == 1:
        return ome_series(path, stored)
    if file.is_imagej:
        return [_imagej_series(file, stored, planes)]
    return list(_shaped_series(stored, planes)) or _vendor_series(file, stored)


def with_assumed(described: list[Series], pictures: Sequence[Any]) -> list[Series]:
    """The series; or, where nothing relates the pages, one for the pages of each shape."""
    if pictures[0].is_ome or any(len(s.positions) > 1 or s.planar or s.note for s in described):
        return described
    groups, spacing = defaultdict(list), described[0].spacing if described else UNDECLARED
    for page in pictures:
        groups[page.shape, page.dtype, page.photometric].append(page.index)
    return [in_order(own, [len(own)], "I")._replace(spacing=spacing) for own in groups.values()]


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
    alike = [page.index for page in stored if page.shape == first.shape]
    own = (range(planes) if planes > 1 else alike)[: math.prod(shape)]
    series = in_order(own, shape, axes)._replace(
        spacing=_imagej_spacing(file.imagej_metadata, first)
    )
    return series if len(own) == math.prod(shape) else cut_from(series, own, "ImageJ description")


def _imagej_spacing(metadata: dict[str, Any], page: Any) -> Spacing:
    unit = metadata.get("unit")
    # Writers store a resolution of 1 when they are given none.
    x, y = (1 / r if r and page.resolution != (1, 1) else None for r in page.resolution)
    return (
        micrometres(metadata.get("spacing"), metadata.get("zunit", unit)),
        micrometres(y, metadata.get("yunit", unit)),
        micrometres(x, unit),
    )


def _shaped(page: Any) -> dict[str, Any] | None:
    """tifffile's description of the array that starts at this page, if it fits the page."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        text = page.shaped_description or ""
        note = json.loads(text) if text[:1] == "{" else {"shape": json.loads(f"[{text[7:-1]}]")}
        if text and min(note["shape"]) > 0 and math.prod(note["shape"]) % page.size == 0:
            return note
    return None


def _shaped_series(stored: list[Any], planes: int) -> Iterator[Series]:
    end = 0
    for page in stored:
        if page.index < end or not (note := _shaped(page)):
            continue
        shape, axes = note["shape"], str(note.get("axes", ""))
        axes, count = axes * (len(axes) == len(shape)), math.prod(shape) // page.size
        own = (
            range(planes)
            if planes > 1
            else _run_from(page, stored[page.index : page.index + count])
        )
        series = _of_array(own, shape, axes or "Q" * len(shape), count)
        if len(own) < count:
            series = cut_from(series, own, "description")
        end = own[-1] + 1
        yield _with_planes(series, page, axes, len(stored) * planes == 1)


def _run_from(first: Any, pages: list[Any]) -> list[int]:
    def continues(page: Any) -> bool:
        is_start = page.shaped_description not in (None, first.shaped_description)
        return page.shape == first.shape and not is_start

    return [page.index for page in takewhile(continues, pages)]


def _with_planes(series: Series, page: Any, axes: str, is_alone: bool) -> Series:
    """tifffile stores three or four slices as the colour planes of one page."""
    if page.axes != "SYX" or EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        return series
    if axes[-3:-2] == ("Z" if "Z" in axes else "T"):
        return series._replace(planar=True, note="")
    if axes or not is_alone:
        return series
    note = "it does not say what its planes are; they are taken as slices in depth"
    return series._replace(planar=True, note=note)


def _of_array(indices: Iterable[int], shape: Sequence[int], axes: str, count: int) -> Series:
    """For an array that is stored in `count` pages, and whose last axes are a page's own."""
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[:n]) >= count)
    return in_order(islice(indices, count), shape[:lead], axes[:lead])


def _vendor_series(file: Any, stored: list[Any]) -> list[Series]:
    # Of an old ScanImage file, tifffile would lose the last page.
    file.is_scanimage = file.is_bigtiff and stored[0].is_scanimage
    if not any(getattr(file, f"is_{name}") for name in _VENDORS):
        return []
    try:
        return [
            _of_array((page.index for page in s), s.shape, s.axes, s.size // s.keyframe.size)
            for s in file.series
        ]
    except Exception as error:  # Its parsers raise all kinds, and the pixels may still be sound.
        every = [page.index for page in stored if not page.is_reduced]
        return [unknown_layout(every, f"its metadata cannot be read ({error})")]
