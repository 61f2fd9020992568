"""NumPy arrays: `(H, W)`, `(H, W, C)` with up to four channels, or stacks of those."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .page import Page, check_size
from .volumes import in_order, places_of


def read(path: Path, limit: int) -> Iterator[Page]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"an array of shape {array.shape} is no image")
    stack = array.shape[: -3 if array.ndim > 2 and array.shape[-1] <= 4 else -2]
    height, width, *_ = array.shape[len(stack) :]
    check_size(height, width, limit)
    own = {"shape": array.shape, "dtype": array.dtype}
    indices = range(math.prod(stack))
    places = places_of([in_order(indices, stack, "Q" * len(stack))], indices)
    for index, at in enumerate(np.ndindex(stack)):
        # Mapped anew, or all that has been read would stay in memory.
        pixels = np.array(np.load(path, mmap_mode="r", allow_pickle=False)[at])
        yield Page(
            pixels, count=len(indices), index=index, place=places[index], source="npy", own=own
        )


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    first = None
    for page in pages:
        as_stored = page.source == "npy" and page.converted_from is None
        dtype = page.own["dtype"] if as_stored else page.pixels.dtype
        if first is None:
            first = page.pixels.shape, dtype
            shape = (page.count,) * (page.count > 1) + page.squeezed.shape
            shape = page.own["shape"] if page.source == "npy" else shape
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        if (page.pixels.shape, dtype) != first:
            raise ValueError("its pages differ in size or depth, so they make no array")
        for row in page.pixels:
            file.write(row.astype(dtype).tobytes())
