"""Grouping the pages of a file into volumes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .spacing import UNKNOWN_SPACING, Spacing

_UNKNOWN_AXES = "QI"  # tifffile's letters for an axis of unknown meaning.
_PAGE_BY_PAGE = "so each page is restored separately"
_NO_DEPTH = f"the file has no depth or time axis, {_PAGE_BY_PAGE}"


class Series(NamedTuple):
    """Pages that form one array. Other files may contain the rest of the array.

    Attributes:
        positions: A map from each page index to its coordinates along `axes`.
        planar: Whether the colour planes are slices. tifffile stores 3 or 4 slices this way.
        note: What was assumed, or why the layout is unknown.
    """

    positions: dict[int, tuple[int, ...]]
    shape: tuple[int, ...]
    axes: str
    spacing: Spacing = UNKNOWN_SPACING
    planar: bool = False
    note: str = ""


class Geometry(NamedTuple):
    """A page's volume (as page indices; empty if none), its spacing, and warnings for 3-D runs."""

    volume: tuple[int, ...] = ()
    spacing: Spacing = UNKNOWN_SPACING
    planar: bool = False
    notes: tuple[str, ...] = (_NO_DEPTH,)
    is_3d_by_default: bool = False


def single_volume(depth: int, spacing: Spacing = UNKNOWN_SPACING) -> Geometry:
    """Return the geometry of a file whose pages are, by its format, the slices of one volume."""
    return Geometry(tuple(range(depth)), spacing, notes=(), is_3d_by_default=depth > 1)


def coordinates(number: int, shape: Sequence[int]) -> tuple[int, ...]:
    """Convert a flat row-major index to array coordinates."""
    return tuple(number // math.prod(shape[dim + 1 :]) % side for dim, side in enumerate(shape))


def row_major_series(indices: Iterable[int], shape: Sequence[int], axes: str) -> Series:
    positions = {index: coordinates(number, shape) for number, index in enumerate(indices)}
    return Series(positions, tuple(shape), axes)


def unknown_layout(indices: Sequence[int], cause: str) -> Series:
    return Series(dict.fromkeys(indices, ()), (), "", note=f"{cause}, {_PAGE_BY_PAGE}")


def partial_series(whole: Series, indices: Sequence[int], name: str) -> Series:
    """Describe pages that kept the metadata of a larger stack. Their positions are unknown."""
    axes = [letter for letter, side in zip(whole.axes, whole.shape, strict=True) if side > 1]
    cause = f"the {name} describes {math.prod(whole.shape)} pages, but the file has {len(indices)}"
    if len(indices) > 1 and len(axes) == 1 and axes[0] in "ZT" + _UNKNOWN_AXES:
        part = row_major_series(indices, [len(indices)], axes[0])
        part = part._replace(note=f"{cause}; they are treated as consecutive slices")
    else:
        part = unknown_layout(indices, f"{cause}; the axes are unreliable")
    return part._replace(spacing=whole.spacing)


def geometry_by_page(all_series: Iterable[Series], indices: Iterable[int]) -> dict[int, Geometry]:
    """Return the geometry of each page to restore. The depth axis is Z, or time if Z is absent."""
    by_page, notes = dict.fromkeys(indices, Geometry()), list[str]()
    for series in all_series:
        depth, note = (None, "") if series.planar else _depth_axis(series)
        stacks = defaultdict(list)
        for index, at in sorted(series.positions.items(), key=lambda item: item[1]):
            if index in by_page:
                stacks[(index,) if depth is None else at[:depth] + at[depth + 1 :]].append(index)
        if depth is not None and {len(stack) for stack in stacks.values()} == {1}:
            note = f"the file has only one slice of each stack in its data set, {_PAGE_BY_PAGE}"
        notes += [series.note or note] if stacks else []
        is_time = depth is not None and series.axes[depth] == "T"
        for stack in stacks.values():
            volume = tuple(stack) if len(stack) > 1 else ()
            step = series.spacing[0] if volume and not is_time else None
            geometry = Geometry(volume, (step, *series.spacing[1:]), series.planar)
            by_page.update(dict.fromkeys(stack, geometry))
    unique_notes = tuple(filter(None, dict.fromkeys(notes)))
    if not unique_notes and not any(item.volume or item.planar for item in by_page.values()):
        unique_notes = (_NO_DEPTH,)
    return {index: geometry._replace(notes=unique_notes) for index, geometry in by_page.items()}


def _depth_axis(series: Series) -> tuple[int | None, str]:
    """Return the depth axis, or None, and a warning if the axis is a guess."""
    axes = {dim: series.axes[dim] for dim, side in enumerate(series.shape) if side > 1}
    if named := [dim for letter in "ZT" for dim in axes if axes[dim] == letter]:
        return named[0], ""
    if not (unknown := [dim for dim in axes if axes[dim] in _UNKNOWN_AXES]):
        return None, ""
    shape = "×".join(str(series.shape[dim]) for dim in axes)
    subject = "they are" if len(axes) == 1 else f"groups of {series.shape[unknown[-1]]} are"
    note = f"the file does not name the axes of its {shape} pages; {subject} treated as Z slices"
    return unknown[-1], note
