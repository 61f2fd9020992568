"""Which pages of a file are the slices of one volume."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .spacing import UNDECLARED, Spacing

_UNKNOWN = "QI"  # tifffile's letters for an axis of which nothing is said.
_ALONE = "so each page is restored on its own"
_NO_DEPTH = f"it has no axis of depth or time, {_ALONE}"


class Series(NamedTuple):
    """Pages that make one array, of which other files may hold the rest.

    Attributes:
        positions: For the index of each page, its coordinates along `axes`.
        planar: Whether each page's planes are slices, as tifffile stores three or four of them.
        note: What was assumed, or why the layout is unknown.
    """

    positions: dict[int, tuple[int, ...]]
    shape: tuple[int, ...]
    axes: str
    spacing: Spacing = UNDECLARED
    planar: bool = False
    note: str = ""


class Place(NamedTuple):
    """`volume` lists the pages of this page's volume, if any. `notes` are for a 3-D run."""

    volume: tuple[int, ...] = ()
    spacing: Spacing = UNDECLARED
    planar: bool = False
    notes: tuple[str, ...] = (_NO_DEPTH,)


def coordinates(number: int, shape: Sequence[int]) -> tuple[int, ...]:
    """Those of an array's element, counted in row-major order."""
    return tuple(number // math.prod(shape[dim + 1 :]) % side for dim, side in enumerate(shape))


def in_order(indices: Iterable[int], shape: Sequence[int], axes: str) -> Series:
    positions = {index: coordinates(number, shape) for number, index in enumerate(indices)}
    return Series(positions, tuple(shape), axes)


def unknown_layout(indices: Sequence[int], cause: str) -> Series:
    return Series(dict.fromkeys(indices, ()), (), "", note=f"{cause}, {_ALONE}")


def cut_from(whole: Series, indices: Sequence[int], name: str) -> Series:
    """Pages that were cut from a stack, and kept its description. Which ones is not recorded."""
    axes = [letter for letter, side in zip(whole.axes, whole.shape, strict=True) if side > 1]
    cause = f"its {name} describes {math.prod(whole.shape)} pages, but it has {len(indices)}"
    if len(indices) > 1 and len(axes) == 1 and axes[0] in "ZT" + _UNKNOWN:
        part = in_order(indices, [len(indices)], axes[0])
        part = part._replace(note=f"{cause}; they are taken as consecutive slices")
    else:
        part = unknown_layout(indices, f"{cause}; its axes cannot be trusted")
    return part._replace(spacing=whole.spacing)


def places_of(found: Iterable[Series], indices: Iterable[int]) -> dict[int, Place]:
    """The place of each of the pages to restore. Depth is Z, or else time."""
    places, notes = dict.fromkeys(indices, Place()), list[str]()
    for series in found:
        depth, note = (None, "") if series.planar else _depth_axis(series)
        rows = defaultdict(list)
        for index, at in sorted(series.positions.items(), key=lambda item: item[1]):
            if index in places:
                rows[(index,) if depth is None else at[:depth] + at[depth + 1 :]].append(index)
        if depth is not None and {len(row) for row in rows.values()} == {1}:
            note = f"it holds only one slice of each stack of its data set, {_ALONE}"
        notes += [series.note or note] if rows else []
        in_time = depth is not None and series.axes[depth] == "T"
        for row in rows.values():
            volume = tuple(row) if len(row) > 1 else ()
            step = series.spacing[0] if volume and not in_time else None
            place = Place(volume, (step, *series.spacing[1:]), series.planar)
            places.update(dict.fromkeys(row, place))
    told = tuple(filter(None, dict.fromkeys(notes)))
    if not told and not any(place.volume or place.planar for place in places.values()):
        told = (_NO_DEPTH,)
    return {index: place._replace(notes=told) for index, place in places.items()}


def _depth_axis(series: Series) -> tuple[int | None, str]:
    """The axis, if there is one, and a note if it is a guess."""
    long = {dim: series.axes[dim] for dim, side in enumerate(series.shape) if side > 1}
    if named := [dim for letter in "ZT" for dim in long if long[dim] == letter]:
        return named[0], ""
    if not (unknown := [dim for dim in long if long[dim] in _UNKNOWN]):
        return None, ""
    shape = "×".join(str(series.shape[dim]) for dim in long)
    which = "they are" if len(long) == 1 else f"each {series.shape[unknown[-1]]} are"
    note = f"it does not say what its {shape} pages are; {which} taken as slices in depth"
    return unknown[-1], note
