"""All levels of a 2-D transform as one array, so that an exported graph holds a rule only once."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..backend.tables import index_table, table
from ..ops.borders import region, source_of
from ..ops.convolution import convolve


def packed(bands: Sequence[Tensor], margin: int) -> Tensor:
    """Join `(..., h, w)` bands from top to bottom, each mirrored by at least `margin` samples."""
    width, parts = bands[0].shape[-1] + 2 * margin, []
    for band in bands:
        height = band.shape[-2]
        rows = index_table(band, source_of, -margin, height + 2 * margin, height, "symmetric")
        columns = index_table(band, source_of, -margin, width, band.shape[-1], "symmetric")
        parts.append(band.index_select(-2, rows).mT.index_select(-2, columns))
    return torch.cat(parts, -1).mT  # onnxruntime is slow to gather along the last axis.


def packed_window_sum(x: Tensor, sides: Sequence[int]) -> Tensor:
    """Sum windows of `(N, C, bands, h, w)` packed values. Their margins stand in for borders."""
    channels = int(x.shape[1])
    for size in ((1, sides[0], 1), (1, 1, sides[1])):
        padding = [side // 2 for side in size]
        x = convolve(x, x.new_ones(channels, 1, *size), padding=padding, groups=channels)
    return x


def by_row(values: Sequence[Tensor], bands: Sequence[Tensor], margin: int) -> Tensor:
    """From `(..., 1, 1)` values for each of the bands, make those for the rows of `packed`."""
    heights = tuple([band.shape[-2] + 2 * margin for band in bands])
    return torch.cat(list(values), -2).index_select(-2, table(bands[0], _band_of_row, heights))


def _band_of_row(heights: tuple[int, ...]) -> np.ndarray:
    return np.array([k for k, height in enumerate(heights) for _ in range(height)], dtype=np.int32)


def unpacked(joined: Tensor, bands: Sequence[Tensor], margin: int) -> list[Tensor]:
    """Undo `packed`, for a result of the same shape."""
    tops = accumulate([band.shape[-2] + 2 * margin for band in bands], initial=margin)
    places = zip(tops, bands, strict=False)
    return [region(joined, (top, margin), band.shape[-2:]) for top, band in places]
