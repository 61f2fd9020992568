"""Pages that only accompany a picture: its reduced-size copies, its mask, a slide's label."""

import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..page import holds_nodata


class Companion(NamedTuple):
    """The page `number`: a copy that is made anew from the result, or else kept as it is."""

    number: int
    reduced: bool


def pictures_of(pages: list[Any]) -> dict[int, list[Companion]]:
    """The index of each page to restore, with the companions that follow it."""
    pictures: dict[int, list[Companion]] = {0: []}
    is_slide = pages[0].description.startswith("Aperio")
    last = 0
    for index, page in enumerate(pages[1:], 1):
        aside = is_slide and re.search(r"\b(label|macro)\b", page.description)
        if aside or page.is_mask:
            pictures[last].append(Companion(index, False))
        elif _is_copy(page, pages[last], is_slide) and not _is_stack(pages, pictures):
            pictures[last].append(Companion(index, True))
        else:
            pictures[last := index] = []
    return pictures


def _is_copy(page: Any, picture: Any, is_slide: bool) -> bool:
    (height, width), (rows, columns) = ((p.imagelength, p.imagewidth) for p in (picture, page))
    alike = page.samplesperpixel == picture.samplesperpixel and page.dtype == picture.dtype
    in_proportion = abs(rows * width - columns * height) <= height + width
    marked = is_slide or page.is_reduced or (page.is_tiled and picture.is_tiled and in_proportion)
    return bool(marked and alike and columns < width and rows <= height)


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
