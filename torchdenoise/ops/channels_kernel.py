"""Channel mixing in one pass over the image."""

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, planes
from ..backend.rows import address, weighted_sums
from ..backend.threads import launch

_STRETCH = 1024  # Pixels at a time, so that each channel is read from memory once.


def mix_channels(
    x: Tensor, matrix: tuple[tuple[float, ...], ...], onto: Tensor | None, spend: bool
) -> Tensor:
    mixed = x if spend else empty(x, x.shape)
    images = _flat(x)
    weights = np.array([(*row, 1.0) for row in matrix], images.dtype)[..., None]
    bases = images if onto is None else _flat(onto)
    stretches = -(-images.shape[2] // _STRETCH)
    arguments = (
        _flat(mixed),
        images,
        bases,
        weights,
        len(matrix) + (onto is not None),
        stretches,
    )
    launch(_mix, len(images) * stretches, x.numel(), *arguments)
    return mixed


def _flat(x: Tensor) -> np.ndarray:
    return planes(x.flatten(2))


@kernel
def _mix(
    start: int,
    stop: int,
    mixed: np.ndarray,
    x: np.ndarray,
    onto: np.ndarray,
    weights: np.ndarray,
    terms: int,
    stretches: int,
) -> None:
    _, channels, pixels = x.shape
    sources = np.empty(channels + 1, np.intp)
    in_place = address(mixed, 0) == address(x, 0)
    saved, flat = np.empty((channels, _STRETCH), x.dtype), x.ravel()
    for job in range(start, stop):
        image, stretch = divmod(job, stretches)
        first = image * channels * pixels + stretch * _STRETCH
        count = min(_STRETCH, pixels - stretch * _STRETCH)
        for channel in range(channels):
            sources[channel] = address(x, first + channel * pixels)
            if in_place:
                for j in range(count):
                    saved[channel, j] = flat[np.uintp(first + channel * pixels + j)]
                sources[channel] = address(saved, channel * _STRETCH)
        for channel in range(channels):
            here = first + channel * pixels
            sources[channels] = address(onto, here)
            weighted_sums(address(mixed, here), 0, sources, weights[channel], terms, count)
