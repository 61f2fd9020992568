"""Magnitudes are compared as integers, which have the same order and which LLVM vectorises."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.compiling import bare_kernel, helper, planes
from ..backend.pointers import row
from ..backend.threads import launch

_CHUNK = 2048  # The values that are read at a time, and that stay in cache for a second look.


def two_largest_magnitudes(values: Tensor) -> Tensor:
    rows = planes(values, 1)
    bits = rows.view(f"i{rows.itemsize}")
    # With few rows, each is split into parts so that all threads have work.
    parts = 1 if rows.shape[1] < 2**17 else -(-2 * torch.get_num_threads() // len(rows))
    found = np.zeros((len(rows) * parts, 2), bits.dtype)
    masks = np.array(
        [np.iinfo(bits.dtype).max, rows.dtype.type("inf").view(bits.dtype)], bits.dtype
    )
    launch(_two_largest, len(found), rows.size // 4, bits, parts, masks, found)
    largest = found.view(rows.dtype).reshape(*values.shape[:-1], -1)
    if parts > 1:
        first = largest.max(-1, keepdims=True)
        largest = np.concatenate([first, (largest * (largest < first)).max(-1, keepdims=True)], -1)
    return torch.from_numpy(largest)


@helper
def _largest_below(bits: Any, start: int, stop: int, no_sign: Any, limit: Any, zero: Any) -> Any:
    largest = zero
    for j in range(start, stop):
        size = type(zero)(bits[j] & no_sign)
        largest = max(largest, size if size < limit else zero)
    return largest


@bare_kernel
def _two_largest(
    start: int, stop: int, x: np.ndarray, parts: int, masks: np.ndarray, found: np.ndarray
) -> None:
    no_sign, infinity, length = masks[0], masks[1], -(-x.shape[1] // parts)
    for job in range(start, stop):
        bits, end = row(x, job // parts), min((job % parts + 1) * length, x.shape[1])
        zero = first = second = found[job, 0]
        for begin in range(job % parts * length, end, _CHUNK):
            last = min(begin + _CHUNK, end)
            size = _largest_below(bits, begin, last, no_sign, infinity, zero)
            if size > first:
                first, second = size, first
            if size == first:
                size = _largest_below(bits, begin, last, no_sign, first, zero)
            second = max(second, size)
        found[job, 0], found[job, 1] = first, second
