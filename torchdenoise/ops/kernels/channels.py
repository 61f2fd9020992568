"""Channel mixing in one pass over the image."""

import numpy as np
from torch import Tensor

from .rows import address, weighted_sums
from .runtime import empty, kernel, planes
from .threads import launch

_STRETCH = 1024  # Pixels at a time, so that each channel is read from memory once.


def mix_channels(
    x: Tensor, matrix: tuple[tuple[float, ...], ...], onto: Tensor | None, in_place: bool
) -> Tensor:
    mixed = x if in_place else empty(x, x.shape)
    images = planes(x, 3)
    weights = np.array([(*row, 1.0) for row in matrix], images.dtype)[..., None]
    bases = images if onto is None else planes(onto, 3)
    stretches = -(-x.shape[2] * x.shape[3] // _STRETCH)
    arguments = (
        planes(mixed, 3),
        images,
        bases,
        weights,
        len(matrix) + (onto is not None),
        stretches,
    )
    launch(_mix, len(images) * stretches, x.numel(), *arguments)
    return mixed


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
    _, channels, height, width = x.shape
    pixels = height * width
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
