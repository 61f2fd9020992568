"""Conversion between the pages of a file and tensors."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..functional.prepared import PreparedImage
from ..inputs.alpha import limit_by_alpha
from ..inputs.images import nodata_mask
from ..io.formats import Page, read_pages
from ..ops.detail import diagonal_detail
from ..ops.statistics import median


def apply_options(dtype: str | None, nodata: float | None, page: Page) -> Page:
    """Apply `--dtype` and `--nodata` to the page."""
    if dtype is not None:
        page.convert(dtype)
    page.nodata = page.nodata if nodata is None else nodata
    return page


def prepare_page(page: Page) -> PreparedImage:
    return PreparedImage(torch.from_numpy(page.colours).movedim(-1, 0), 2, nodata=page.nodata)


def as_tensor(page: Page) -> Tensor:
    """Return the colour channels as `(C, H, W)`, with any missing pixels filled in."""
    prepared = prepare_page(page)
    return prepared.pixels.to(prepared.original.dtype)


def read_tensors(path: Path, limit: int) -> list[Tensor]:
    try:
        return [as_tensor(page) for page in read_pages(path, limit)]
    except Exception as error:
        raise ValueError(f"{path}: {error}") from None


def store(page: Page, colours: np.ndarray) -> None:
    """Write a result into the page's `colours`, or into its `slices` if it has four axes."""
    target = page.slices if colours.ndim == 4 else page.colours
    colours = colours if page.max_value is None else np.minimum(colours, page.max_value)
    valid = page.nodata is None or ~nodata_mask(target, page.nodata)
    if page.premultiplied is not None:
        alpha = page.pixels[..., page.premultiplied, None]
        hdr = (target.dtype if page.converted_from is None else page.converted_from).kind == "f"
        if not hdr and ((target > alpha) & valid).any():
            page.notes.append("the premultiplied colour exceeds its alpha and is clipped to it")
        colours = limit_by_alpha(colours, target, alpha, hdr)
    # A valid pixel must not take the nodata value.
    np.copyto(target, colours, where=page.nodata is None or valid & (colours != page.nodata))


def has_noisy_extra_channel(page: Page) -> bool:
    """Return whether an extra channel, which is not denoised, looks like data and not a mask."""
    top, left = (max(0, side // 2 - 256) for side in page.pixels.shape[:2])
    x = torch.from_numpy(page.pixels[top : top + 512, left : left + 512].astype("f8"))
    detail = median(diagonal_detail(x.movedim(-1, 0)).abs().flatten(1))
    threshold = 0.1 * detail[: -page.extra].min() + 0.5 * (page.pixels.dtype.kind != "f")
    return bool(detail[-page.extra :].max() > threshold)
