"""The kernel for cubic warping, which works one pixel at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import helper, kernel, planes
from ..backend.memory import empty
from ..backend.threads import launch
from .warping import SHARPNESS


def warp(x: Tensor, flow: Tensor) -> Tensor:
    result = empty(x, x.shape)
    arguments = planes(x, 3), planes(flow, 3), planes(result, 3)
    launch(_warp, len(arguments[0]) * x.shape[-2], 4 * x.numel(), *arguments)
    return result


@helper
def _taps(index: int, shift: float, side: int, one: float, sharpness: float) -> tuple:
    floor = np.floor(shift)
    t = shift - floor
    before, after = sharpness * t * (one - t) * (one - t), sharpness * t * t * (one - t)
    smoothstep = t * t * (one + (one - t) + (one - t))
    # This comparison also gives a valid index for NaN.
    at = index + (int(floor) if abs(floor) < side + 2 else (side + 2) * (1 if floor > 0 else -1))
    last = side - 1
    indices = (
        np.uintp(min(max(at - 1, 0), last)),
        np.uintp(min(max(at, 0), last)),
        np.uintp(min(max(at + 1, 0), last)),
        np.uintp(min(max(at + 2, 0), last)),
    )
    return indices, (-before, one - smoothstep + after, smoothstep + before, -after)


@kernel
def _warp(start: int, stop: int, x: np.ndarray, flow: np.ndarray, result: np.ndarray) -> None:
    _, channels, height, width = x.shape
    one, sharpness = x.dtype.type(1), x.dtype.type(SHARPNESS)
    for job in range(start, stop):
        n, i = divmod(job, height)
        for j in range(width):
            rows, wy = _taps(i, flow[n, 0, i, j], height, one, sharpness)
            (a, b, c, d), wx = _taps(j, flow[n, 1, i, j], width, one, sharpness)
            for channel in range(channels):
                total = one - one
                for k in range(4):
                    row = rows[k]
                    left = x[n, channel, row, a] * wx[0] + x[n, channel, row, b] * wx[1]
                    right = x[n, channel, row, c] * wx[2] + x[n, channel, row, d] * wx[3]
                    total += (left + right) * wy[k]
                result[n, channel, i, j] = total
