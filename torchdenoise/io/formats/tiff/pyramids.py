"""Auxiliary pages of an image: reduced-size copies (pyramid levels), masks and slide labels."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ....inputs.images import nodata_mask
from ..page import Page
from ..volumes import Series

# The maximum RMS difference between a copy and the downsampled image, relative to the standard
# deviation of the latter. It is larger for pages that the file marks as reduced.
_MARKED_TOLERANCE, _UNMARKED_TOLERANCE = 0.5, 0.15


class AuxiliaryPage(NamedTuple):
    """An auxiliary page. It is rebuilt from the result if `reduced`, and otherwise copied."""

    number: int
    reduced: bool


def find_main_pages(
    pages: list[Any], series: list[Series], read: Callable[[int], Page]
) -> dict[int, list[AuxiliaryPage]]:
    """Map the index of each page to restore to the auxiliary pages that follow it."""
    main_pages: dict[int, list[AuxiliaryPage]] = {0: []}
    is_slide, is_ome = pages[0].description.startswith("Aperio"), pages[0].is_ome
    described = {index for item in series for index in item.positions}
    last, read = 0, lru_cache(maxsize=2)(read)
    for index, page in enumerate(pages[1:], 1):
        is_label = is_slide and re.search(r"\b(label|macro)\b", page.description)
        # tifffile describes a pyramid's levels as arrays too, but marks them as reduced.
        is_image = index in described and not is_slide and (is_ome or not page.is_reduced)
        tolerance = _MARKED_TOLERANCE if page.is_reduced else _UNMARKED_TOLERANCE
        if is_label or page.is_mask:
            main_pages[last].append(AuxiliaryPage(index, False))
        elif (
            not is_image
            and _may_be_copy(page, pages[last], is_slide)
            and not _is_stack(pages, main_pages)
            and (is_slide or _resembles(read(index), read(last), tolerance))
        ):
            main_pages[last].append(AuxiliaryPage(index, True))
        else:
            main_pages[last := index] = []
    return main_pages


def _may_be_copy(page: Any, image: Any, is_slide: bool) -> bool:
    (height, width), (rows, columns) = ((p.imagelength, p.imagewidth) for p in (image, page))
    same_type = page.samplesperpixel == image.samplesperpixel and page.dtype == image.dtype
    same_aspect = abs(rows * width - columns * height) <= height + width
    marked = is_slide or page.is_reduced or (page.is_tiled and image.is_tiled and same_aspect)
    return bool(marked and same_type and columns < width and rows <= height)


def _resembles(copy: Page, image: Page, tolerance: float) -> bool:
    """Return whether `copy` is close to a subsampled or block-averaged version of `image`."""
    (height, width, channels), pixels, nodata = copy.pixels.shape, image.pixels, image.nodata
    if channels != pixels.shape[2]:
        return False

    def coarse(small: np.ndarray) -> np.ma.MaskedArray:
        """Downsample further, to suppress the effect of the writer's filter and compression."""
        values = small.astype("f4")
        if nodata is not None:
            values[nodata_mask(small, nodata)] = np.nan
        rows, columns = (max(side // 4, min(side, 8)) for side in (height, width))
        means = downsample(values, rows, columns, None).reshape(-1, channels)
        return np.ma.masked_invalid(means.astype(float))

    def matches(small: np.ndarray) -> bool:
        expected = coarse(small)
        error = ((actual - expected) ** 2).mean(0) ** 0.5
        return bool((error <= tolerance * expected.std(0)).filled(False).all())

    actual, step = coarse(copy.pixels), round(pixels.shape[1] / width)
    sides = zip((height, width), pixels.shape, strict=False)
    centres = np.ix_(*((2 * np.arange(n) + 1) * m // (2 * n) for n, m in sides))
    return (
        matches(pixels[::step, ::step])
        or matches(pixels[centres])
        or matches(downsample(pixels, height, width, nodata))
    )


def _is_stack(pages: list[Any], main_pages: dict[int, list[AuxiliaryPage]]) -> bool:
    """Return whether the last main pages form a stack, so a copy could belong to any of them."""
    last = next(reversed(main_pages))
    return last - 1 in main_pages and pages[last - 1].shape == pages[last].shape


def downsample(pixels: np.ndarray, height: int, width: int, nodata: float | None) -> np.ndarray:
    """Downsample `(H, W, C)` pixels by averaging, ignoring missing pixels."""

    def mean(plane: np.ndarray) -> np.ndarray:
        image = Image.fromarray(plane.astype("f4"))
        return np.asarray(image.resize((width, height), Image.Resampling.BOX))

    small = np.empty((height, width, pixels.shape[2]), pixels.dtype)
    for channel, plane in enumerate(np.moveaxis(pixels, -1, 0)):
        valid = np.isfinite(plane) & (nodata is None or ~nodata_mask(plane, nodata))
        coverage = mean(valid)
        means = mean(np.where(valid, plane, 0)) / np.where(coverage > 0, coverage, 1)
        small[..., channel] = means if pixels.dtype.kind == "f" else means.round()
        if not coverage.all():
            small[coverage == 0, channel] = np.nan if nodata is None else nodata
    return small
