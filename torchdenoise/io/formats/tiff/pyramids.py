"""Pages that only accompany a picture: its reduced-size copies, its mask, a slide's label."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..page import Page, holds_nodata
from ..volumes import Series

# The RMS difference from the reduced picture that a copy may have, as a fraction of its contrast.
_MARKED_TOLERANCE, _UNMARKED_TOLERANCE = 0.5, 0.15


class Companion(NamedTuple):
    """The page `number`: a copy that is made anew from the result, or else kept as it is."""

    number: int
    reduced: bool


def pictures_of(
    pages: list[Any], series: list[Series], read: Callable[[int], Page]
) -> dict[int, list[Companion]]:
    """The index of each page to restore, with the companions that follow it."""
    pictures: dict[int, list[Companion]] = {0: []}
    is_slide, is_ome = pages[0].description.startswith("Aperio"), pages[0].is_ome
    described = {index for one in series for index in one.positions}
    last, read = 0, lru_cache(maxsize=2)(read)
    for index, page in enumerate(pages[1:], 1):
        aside = is_slide and re.search(r"\b(label|macro)\b", page.description)
        # tifffile describes a pyramid's levels as arrays too, but marks them as reduced.
        is_image = index in described and not is_slide and (is_ome or not page.is_reduced)
        tolerance = _MARKED_TOLERANCE if page.is_reduced else _UNMARKED_TOLERANCE
        if aside or page.is_mask:
            pictures[last].append(Companion(index, False))
        elif (
            not is_image
            and _may_be_copy(page, pages[last], is_slide)
            and not _is_stack(pages, pictures)
            and (is_slide or _resembles(read(index), read(last), tolerance))
        ):
            pictures[last].append(Companion(index, True))
        else:
            pictures[last := index] = []
    return pictures


def _may_be_copy(page: Any, picture: Any, is_slide: bool) -> bool:
    (height, width), (rows, columns) = ((p.imagelength, p.imagewidth) for p in (picture, page))
    alike = page.samplesperpixel == picture.samplesperpixel and page.dtype == picture.dtype
    in_proportion = abs(rows * width - columns * height) <= height + width
    marked = is_slide or page.is_reduced or (page.is_tiled and picture.is_tiled and in_proportion)
    return bool(marked and alike and columns < width and rows <= height)


def _resembles(copy: Page, picture: Page, tolerance: float) -> bool:
    """Whether `copy` is close to `picture` when that is subsampled or averaged down."""
    (height, width, channels), pixels, nodata = copy.pixels.shape, picture.pixels, picture.nodata
    if channels != pixels.shape[2]:
        return False

    def coarse(small: np.ndarray) -> np.ma.MaskedArray:
        """Averaged further, so that the writer's filter and lossy compression matter little."""
        values = small.astype("f4")
        if nodata is not None:
            values[holds_nodata(small, nodata)] = np.nan
        rows, columns = (max(side // 4, min(side, 8)) for side in (height, width))
        means = reduced(values, rows, columns, None).reshape(-1, channels)
        return np.ma.masked_invalid(means.astype(float))

    def matches(small: np.ndarray) -> bool:
        expected = coarse(small)
        error = ((found - expected) ** 2).mean(0) ** 0.5
        return bool((error <= tolerance * expected.std(0)).filled(False).all())

    found, step = coarse(copy.pixels), round(pixels.shape[1] / width)
    sides = zip((height, width), pixels.shape, strict=False)
    centres = np.ix_(*((2 * np.arange(n) + 1) * m // (2 * n) for n, m in sides))
    return (
        matches(pixels[::step, ::step])
        or matches(pixels[centres])
        or matches(reduced(pixels, height, width, nodata))
    )


def _is_stack(pages: list[Any], pictures: dict[int, list[Companion]]) -> bool:
    """Whether several pictures of one size precede this copy, so that it could be any one's."""
    last = next(reversed(pictures))
    return last - 1 in pictures and pages[last - 1].shape == pages[last].shape


def reduced(pixels: np.ndarray, height: int, width: int, nodata: float | None) -> np.ndarray:
    """`(H, W, C)` pixels averaged down to a smaller size, leaving out those that are missing."""

    def mean(plane: np.ndarray) -> np.ndarray:
        image = Image.fromarray(plane.astype("f4"))
        return np.asarray(image.resize((width, height), Image.Resampling.BOX))

    small = np.empty((height, width, pixels.shape[2]), pixels.dtype)
    for channel, plane in enumerate(np.moveaxis(pixels, -1, 0)):
        valid = np.isfinite(plane) & (nodata is None or ~holds_nodata(plane, nodata))
        shares = mean(valid)
        means = mean(np.where(valid, plane, 0)) / np.where(shares > 0, shares, 1)
        small[..., channel] = means if pixels.dtype.kind == "f" else means.round()
        if not shares.all():
            small[shares == 0, channel] = np.nan if nodata is None else nodata
    return small
