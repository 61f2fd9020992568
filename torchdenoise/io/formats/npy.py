"""NumPy arrays: `(H, W)`, `(H, W, C)` with up to four channels, or stacks of those."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .page import Page, check_size
from .volumes import geometry_by_page, row_major_series


def read(path: Path, limit: int) -> Iterator[Page]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(f"an array of shape {array.shape} is not an image")
    stack = array.shape[: -3 if array.ndim > 2 and array.shape[-1] <= 4 else -2]
    height, width, *_ = array.shape[len(stack) :]
    check_size(height, width, limit)
    native = {"shape": array.shape, "dtype": array.dtype}
    indices = range(math.prod(stack))
    geometry = geometry_by_page([row_major_series(indices, stack, "Q" * len(stack))], indices)
    for index, position in enumerate(np.ndindex(stack)):
        # Map the file again for each page; otherwise all pages read so far stay in memory.
        pixels = np.array(np.load(path, mmap_mode="r", allow_pickle=False)[position])
        page = Page(pixels, count=len(indices), index=index, source="npy", native=native)
        page.geometry = geometry[index]
        yield page


def write(file: BinaryIO, pages: Iterable[Page]) -> None:
    first = None
    for page in pages:
        keep_dtype = page.source == "npy" and page.converted_from is None
        dtype = page.native["dtype"] if keep_dtype else page.pixels.dtype
        if first is None:
            first = page.pixels.shape, dtype
            shape = (page.count,) * (page.count > 1) + page.squeezed.shape
            shape = page.native["shape"] if page.source == "npy" else shape
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
        if (page.pixels.shape, dtype) != first:
            raise ValueError("the pages differ in shape or dtype, so they cannot form one array")
        for row in page.pixels:
            file.write(row.astype(dtype).tobytes())
