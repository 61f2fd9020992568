"""A box at a time, and each place of the window in turn, through maps that stay in cache.

A box with its halo is one long row, in which a shift along any axis is an offset. What comes round
the ends of its rows lands in the halo.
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
    reach = np.array(patch_radii(patch, patchwise))
    halo, results = halves + reach, planes(result, dims)

    def padded(values: Tensor) -> np.ndarray:
        if max(values.shape[2:]) > 1:
            return planes(pad_around(values.expand_as(x), halo.tolist(), dims), dims)
        constants = planes(values.expand(*x.shape[:2], *values.shape[2:]), dims)
        return np.broadcast_to(constants, (len(constants), *(x.shape[2:] + 2 * halo)))

    pixels = padded(x)
    inputs = pixels, pixels if guide is x else padded(guide), padded(precision)
    corners = list(product(*map(range, [0] * dims, x.shape[2:], _BOX[dims])))
    places = np.indices(penalties.shape).reshape(dims, -1).T - halves
    taps = np.array([[1 / side] * max(patch) for side in patch], results.dtype)
    settings = float(allowance), planes(penalties, 0), np.array(patch), taps, patchwise

    def work(start: int, stop: int) -> None:
        for job in range(start, stop):
            image, corner = job // len(corners), np.array(corners[job % len(corners)])
            size = np.minimum(_BOX[dims], x.shape[2:] - corner)
            shape = size + 2 * halo
            # Three inputs, two sums and two maps to work in; and room for a patch to stray.
            maps = np.zeros((8, *shape), results.dtype)
            maps[:3] = [own[image][_box(corner, shape)] for own in inputs]
            steps = np.array([math.prod(shape[dim + 1 :]) for dim in range(dims)])
            first = int(halves @ steps)
            _sums(
                maps.reshape(8, -1),
                first,
                places @ steps,
                steps,
                *settings,
                np.empty(max(patch), np.intp),
            )
            total, count = maps[3:5][_box(halo, size)]
            with np.errstate(all="ignore"):
                results[image][_box(corner, size)] = total / count

    launch(work, len(results) * len(corners), x.numel() * len(places))
    return result


def _box(corner: np.ndarray, size: np.ndarray) -> Any:
    return last_axes(list(map(slice, corner, corner + size)))


_squared_distance = lanewise(lambda a, b: [(a - b).square()])
_likeness = lanewise(lambda *terms: [similarity_weight(*terms)])
_added = lanewise(lambda total, count, weight, a, b: [total + weight * (a - b), count + weight])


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
    for place in range(len(shifts)):
        now, spare = row(maps, 5, first), row(maps, 6, first)
        _squared_distance(count, (now,), (guide, row(guide, shifts[place])))
        for turn in range(1 + patchwise):
            for axis in range(len(patch)):
                if patch[axis] > 1:
                    for k in range(patch[axis]):
                        row(sources)[k] = address(row(now, (k - patch[axis] // 2) * steps[axis]))
                    weighted_sums(
                        spare, spare, row(sources), row(taps, axis), 1, patch[axis], count
                    )
                    now, spare = spare, now
            if turn == 0:
                _likeness(count, (now,), (now, precision, allowance, penalties[place]))
        _added(count, sums, (*sums, now, x, row(x, shifts[place])))
