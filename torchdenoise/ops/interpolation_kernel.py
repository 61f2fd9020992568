"""The kernel for interpolating between rows: each new row is a weighted sum of two."""

import numpy as np
from torch import Tensor

from ..backend.compiling import planes
from ..backend.memory import empty
from ..backend.threads import ThreadScratch, launch
from .depth_kernel import combine_rows
from .interpolation import fractions, nearest_cells


def interpolate_axis(x: Tensor, dim: int, start: int, stop: int, side: int) -> Tensor:
    key, maps = (start, stop, side, x.shape[-2]), planes(x)
    result, share = empty(x, (*x.shape[:-2], stop - start, x.shape[-1])), fractions(*key)
    rows = np.stack([nearest_cells(*key, k) for k in (0, 1)], 1).ravel()
    weights = np.stack([1 - share, share], 1).reshape(-1, 1).astype(maps.dtype)
    arguments = maps, planes(result), np.arange(0, len(rows) + 1, 2), rows, weights
    launch(combine_rows, len(maps) * len(share), result.numel(), *arguments, ThreadScratch((2,)))
    return result
