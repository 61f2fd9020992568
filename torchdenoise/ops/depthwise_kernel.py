"""A filter for each channel of a volume. A padded slice is filtered as one long row."""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, planes
from ..backend.rows import address, weighted_sums
from ..backend.threads import launch


def filter_channels(x: Tensor, taps: Tensor, bias: Tensor, dilation: int) -> Tensor:
    result, volumes = empty(x, x.shape), planes(x, 3)
    arguments = volumes, planes(taps[..., None]), planes(bias, 0), dilation, planes(result, 3)
    launch(_filter, len(volumes), x.numel(), *arguments)
    return result


@kernel
def _filter(
    start: int,
    stop: int,
    x: np.ndarray,
    taps: np.ndarray,
    biases: np.ndarray,
    step: int,
    result: np.ndarray,
) -> None:
    _, depth, height, width = x.shape
    count, pitch = 2 * step + 1, width + step
    ring = np.zeros((count, (height + 2 * step) * pitch + 2 * step), x.dtype)
    sums, sources = np.empty(height * pitch, x.dtype), np.empty(27, np.intp)
    for volume in range(start, stop):
        weights, bias = taps[volume % len(taps)], biases[volume % len(taps)]
        ring[:] = 0
        for z in range(depth + step):
            for i in range(height):
                first = (i + step) * pitch + step
                for j in range(width):
                    ring[z % count, np.uintp(first + j)] = x[volume, z, i, j] if z < depth else 0
            if z < step:
                continue
            for k in range(27):
                held = (z + (k // 9 - 2) * step) % count
                sources[k] = address(
                    ring, held * ring.shape[1] + step * (k // 3 % 3 * pitch + k % 3)
                )
            weighted_sums(address(sums, 0), 0, sources, weights, 27, len(sums))
            for i in range(height):
                for j in range(width):
                    result[volume, z - step, i, j] = sums[np.uintp(i * pitch + j)] + bias
