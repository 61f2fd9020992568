"""The mixed-prior rule, a plane at a time through scratch that stays in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, per_plane, planes
from ..backend.threads import launch
from ..ops.filterbank_kernel import analyse_rows, geometry
from ..ops.guarded import least_positive
from ..ops.windows import centred_bank


def mixed_prior_residual(
    y: Tensor, sigma: Tensor, critical: Tensor, window: int, spacing: int, parts: int, exact: bool
) -> Tensor:
    result, bands = empty(y, y.shape), planes(y)
    bank = centred_bank(tuple(y.shape[-2:]), (1.0,) * window, spacing)
    least = bands.dtype.type(least_positive(y.dtype))
    settings = per_plane(sigma, y), per_plane(critical, y), parts == 2, least
    arguments = bands, geometry(bank, bands.dtype), *settings, planes(result)
    launch(_residual, len(bands), y.numel() * 4, *arguments)
    return result


@kernel
def _residual(
    start: int,
    stop: int,
    y: np.ndarray,
    box: Any,
    sigmas: np.ndarray,
    criticals: np.ndarray,
    complex_valued: bool,
    least: float,
    result: np.ndarray,
) -> None:
    _, height, width = y.shape
    zero, one, size = y.dtype.type(0), y.dtype.type(1), y.dtype.type((len(box[0]) - 1) ** 2)
    terms, sums = np.empty((2, height, width), y.dtype), np.empty((2, height, width), y.dtype)
    energy, flags, first, second = (
        terms[0].ravel(),
        terms[1].ravel(),
        sums[0].ravel(),
        sums[1].ravel(),
    )
    for plane in range(start, stop):
        values, removed, sigma = y[plane].ravel(), result[plane].ravel(), sigmas[plane]
        noise = sigma * sigma
        limit, floor = criticals[plane] * noise, max(noise, least)
        for j in range(len(values)):
            energy[j] = values[j] * values[j]
        analyse_rows(np.intp(0), height, terms, sums, sums, *box)
        for j in range(len(values)):
            flag = one if first[j] >= limit else zero
            flags[j] = flag
            energy[j] *= flag
        analyse_rows(np.intp(0), 2 * height, terms, sums, sums, *box)
        for j in range(len(values)):
            flagged = second[j]
            total = first[j] / max(flagged, one)
            ratio = sigma / np.sqrt(floor if total < floor else total)
            likelihood = ratio * ratio if complex_valued else ratio
            posterior = flagged / (flagged + (size - flagged) * likelihood)
            removed[j] = values[j] - values[j] * posterior * (one - ratio * ratio)
