"""The non-local means kernel. It loops over window offsets within blocks that fit in cache.

A block and its halo are flattened to one row, so that a shift along any axis is an offset. Values
that wrap around the end of an image row affect only the halo.
"""

import math
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, empty, planes
from ..backend.lanewise import lanewise
from ..backend.pointers import address, row
from ..backend.rows import weighted_sums
from ..backend.threads import launch
from .borders import last_axes, pad_around
from .geometry import Size
from .similarity import patch_radii, similarity_weight

_BOX = {2: (64, 256), 3: (16, 32, 64)}


def nonlocal_residual(
    x: Tensor,
    guide: Tensor,
    precision: Tensor,
    allowance: Tensor,
    penalties: Tensor,
    patch: Size,
    patchwise: bool,
) -> Tensor:
    dims, result, halves = len(patch), empty(x, x.shape), np.array(penalties.shape) // 2
    radii = np.array(patch_radii(patch, patchwise))
    halo, results = halves + radii, planes(result, dims)

    def padded(values: Tensor) -> np.ndarray:
        if max(values.shape[2:]) > 1:
            return planes(pad_around(values.expand_as(x), halo.tolist(), dims), dims)
        constants = planes(values.expand(*x.shape[:2], *values.shape[2:]), dims)
        return np.broadcast_to(constants, (len(constants), *(x.shape[2:] + 2 * halo)))

    pixels = padded(x)
    inputs = pixels, pixels if guide is x else padded(guide), padded(precision)
    corners = list(product(*map(range, [0] * dims, x.shape[2:], _BOX[dims])))
    offsets = np.indices(penalties.shape).reshape(dims, -1).T - halves
    taps = np.array([[1 / side] * max(patch) for side in patch], results.dtype)
    settings = float(allowance), planes(penalties, 0), np.array(patch), taps, patchwise

    def work(start: int, stop: int) -> None:
        for job in range(start, stop):
            image, corner = job // len(corners), np.array(corners[job % len(corners)])
            size = np.minimum(_BOX[dims], x.shape[2:] - corner)
            shape = size + 2 * halo
            # Three inputs, two sums, two work buffers, and one for reads past their end.
            maps = np.zeros((8, *shape), results.dtype)
            maps[:3] = [array[image][_box(corner, shape)] for array in inputs]
            steps = np.array([math.prod(shape[dim + 1 :]) for dim in range(dims)])
            first = int(halves @ steps)
            sources = np.empty(max(patch), np.intp)
            _sums(maps.reshape(8, -1), first, offsets @ steps, steps, *settings, sources)
            total, count = maps[3:5][_box(halo, size)]
            with np.errstate(all="ignore"):
                results[image][_box(corner, size)] = total / count

    launch(work, len(results) * len(corners), x.numel() * len(offsets))
    return result


def _box(corner: np.ndarray, size: np.ndarray) -> Any:
    return last_axes(list(map(slice, corner, corner + size)))


_squared_distance = lanewise(lambda a, b: [(a - b).square()])
_weight = lanewise(lambda *terms: [similarity_weight(*terms)])
_accumulate = lanewise(
    lambda total, count, weight, a, b: [total + weight * (a - b), count + weight]
)


@bare_kernel
def _sums(
    maps: np.ndarray,
    first: int,
    shifts: np.ndarray,
    steps: np.ndarray,
    allowance: float,
    penalties: np.ndarray,
    patch: np.ndarray,
    taps: np.ndarray,
    patchwise: bool,
    sources: np.ndarray,
) -> None:
    count = maps.shape[1] - 2 * first
    x, guide, precision = row(maps, 0, first), row(maps, 1, first), row(maps, 2, first)
    sums = row(maps, 3, first), row(maps, 4, first)
    for index in range(len(shifts)):
        current, spare = row(maps, 5, first), row(maps, 6, first)
        _squared_distance(count, (current,), (guide, row(guide, shifts[index])))
        for stage in range(1 + patchwise):
            for axis in range(len(patch)):
                if patch[axis] > 1:
                    for k in range(patch[axis]):
                        row(sources)[k] = address(
                            row(current, (k - patch[axis] // 2) * steps[axis])
                        )
                    weights = row(taps, axis)
                    weighted_sums(spare, spare, row(sources), weights, 1, patch[axis], count)
                    current, spare = spare, current
            if stage == 0:
                _weight(count, (current,), (current, precision, allowance, penalties[index]))
        _accumulate(count, sums, (*sums, current, x, row(x, shifts[index])))
