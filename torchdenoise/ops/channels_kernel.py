"""Channel mixing in one pass over the image."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, planes
from ..backend.lanewise import lanewise
from ..backend.memory import empty
from ..backend.pointers import offset_pointers, row
from ..backend.threads import launch
from .channels import Matrix

_CHUNK = 4096  # Pixels per job.


def mix_channels(x: Tensor, matrix: Matrix, onto: Tensor | None, overwrite: bool) -> Tensor:
    x = x.contiguous()
    result = x if overwrite else empty(x, x.shape)
    arrays = [planes(v.flatten(2)) for v in (result, x, x if onto is None else onto)]
    count, channels, pixels = arrays[0].shape
    chunks, offsets = -(-pixels // _CHUNK), tuple(range(0, channels * pixels, pixels))
    arguments = *arrays, onto is not None, matrix, offsets, chunks
    launch(_mix, count * chunks, x.numel(), *arguments)
    return result


def _products(matrix: Any, channels: Any) -> list[Any]:
    terms = [[w * x for w, x in zip(weights, channels, strict=True)] for weights in matrix]
    return [sum(row_terms[1:], row_terms[0]) for row_terms in terms]


mixed = lanewise(_products)


@lanewise
def mixed_onto(matrix: Any, channels: Any, onto: Any) -> list[Any]:
    return [a + b for a, b in zip(_products(matrix, channels), onto, strict=True)]


@bare_kernel
def _mix(
    start: int,
    stop: int,
    result: np.ndarray,
    x: np.ndarray,
    onto: np.ndarray,
    accumulate: bool,
    matrix: Matrix,
    offsets: tuple[int, ...],
    chunks: int,
) -> None:
    for job in range(start, stop):
        image, first = job // chunks, job % chunks * _CHUNK
        remaining = x.shape[2] - first
        count = remaining if remaining < _CHUNK else _CHUNK
        targets = offset_pointers(row(result, image, 0, first), offsets)
        channels = offset_pointers(row(x, image, 0, first), offsets)
        if accumulate:
            addends = offset_pointers(row(onto, image, 0, first), offsets)
            mixed_onto(count, targets, (matrix, channels, addends))
        else:
            mixed(count, targets, (matrix, channels))
