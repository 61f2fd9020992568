"""Cubic warping, a pixel at a time."""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, helper, kernel, planes
from ..backend.threads import launch
from .warping import SHARPNESS


def warp(x: Tensor, flow: Tensor) -> Tensor:
    result = empty(x, x.shape)
    arguments = planes(x, 3), planes(flow, 3), planes(result, 3)
    launch(_warp, len(arguments[0]) * x.shape[-2], 4 * x.numel(), *arguments)
    return result


@helper
def _taps(own: int, shift: float, side: int, one: float, sharpness: float) -> tuple:
    whole = np.floor(shift)
    t = shift - whole
    before, after = sharpness * t * (one - t) * (one - t), sharpness * t * t * (one - t)
    rise = t * t * (one + (one - t) + (one - t))
    # So written that a NaN gives an index too.
    at, last = (
        own + (int(whole) if abs(whole) < side + 2 else (side + 2) * (1 if whole > 0 else -1)),
        side - 1,
    )
    indices = (
        np.uintp(min(max(at - 1, 0), last)),
        np.uintp(min(max(at, 0), last)),
        np.uintp(min(max(at + 1, 0), last)),
        np.uintp(min(max(at + 2, 0), last)),
    )
    return indices, (-before, one - rise + after, rise + before, -after)


@kernel
def _warp(start: int, stop: int, x: np.ndarray, flow: np.ndarray, result: np.ndarray) -> None:
    _, channels, height, width = x.shape
    one, sharpness = x.dtype.type(1), x.dtype.type(SHARPNESS)
    for job in range(start, stop):
        n, i = divmod(job, height)
        for j in range(width):
            rows, down = _taps(i, flow[n, 0, i, j], height, one, sharpness)
            (a, b, c, d), across = _taps(j, flow[n, 1, i, j], width, one, sharpness)
            for channel in range(channels):
                total = one - one
                for k in range(4):
                    row = rows[k]
                    left = x[n, channel, row, a] * across[0] + x[n, channel, row, b] * across[1]
                    right = x[n, channel, row, c] * across[2] + x[n, channel, row, d] * across[3]
                    total += (left + right) * down[k]
                result[n, channel, i, j] = total
