"""The mixed-prior rule, a band at a time through scratch that, for a plane, stays in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import empty, kernel, per_plane, planes
from ..backend.threads import launch
from ..ops.depth_kernel import combine_rows, first_axis_matrix
from ..ops.filterbank_kernel import analyse_rows, geometry
from ..ops.guarded import least_positive
from ..ops.windows import centred_bank


def mixed_prior_residual(
    y: Tensor, sigma: Tensor, critical: Tensor, window: int, spacing: int, parts: int, exact: bool
) -> Tensor:
    result, slices, dims, taps = empty(y, y.shape), planes(y), y.ndim - 3, (1.0,) * window
    box, number = centred_bank(tuple(y.shape[-2:]), taps, spacing), slices.dtype.type
    depth, across = 1, None
    if dims == 3:
        depth = y.shape[-3]
        across = (*first_axis_matrix(centred_bank((depth,), taps, spacing), False, slices.dtype),)
    windows = geometry(box, slices.dtype), across, depth, number(window**dims)
    settings = (
        per_plane(sigma, y),
        per_plane(critical, y),
        parts == 2,
        number(least_positive(y.dtype)),
    )
    launch(
        _residual, len(slices) // depth, y.numel() * 4, slices, *windows, *settings, planes(result)
    )
    return result


@kernel
def _window_sums(
    terms: np.ndarray, within: np.ndarray, sums: np.ndarray, box: Any, across: Any, depth: int
) -> None:
    """`within` takes the sums within each slice, and for planes is `sums` itself."""
    count, height, width = terms.shape
    analyse_rows(np.intp(0), count * height, terms, within, within, *box)
    if across is not None:
        stacks = count // depth, depth, height * width
        combine_rows(np.intp(0), count, within.reshape(stacks), sums.reshape(stacks), *across)


@kernel
def _residual(
    start: int,
    stop: int,
    y: np.ndarray,
    box: Any,
    across: Any,
    depth: int,
    size: float,
    sigmas: np.ndarray,
    criticals: np.ndarray,
    complex_valued: bool,
    least: float,
    result: np.ndarray,
) -> None:
    zero, one, shape = y.dtype.type(0), y.dtype.type(1), (2 * depth, y.shape[1], y.shape[2])
    terms, sums = np.empty(shape, y.dtype), np.empty(shape, y.dtype)
    within = sums if across is None else np.empty(shape, y.dtype)
    for band in range(start, stop):
        for z in range(depth):
            values, energy = y[band * depth + z].ravel(), terms[z].ravel()
            for j in range(len(values)):
                energy[j] = values[j] * values[j]
        _window_sums(terms[:depth], within[:depth], sums[:depth], box, across, depth)
        for z in range(depth):
            energy, flags, first = terms[z].ravel(), terms[depth + z].ravel(), sums[z].ravel()
            sigma = sigmas[band * depth + z]
            limit = criticals[band * depth + z] * (sigma * sigma)
            for j in range(len(energy)):
                flag = one if first[j] >= limit else zero
                flags[j] = flag
                energy[j] *= flag
        _window_sums(terms, within, sums, box, across, depth)
        for z in range(depth):
            plane, first, second = band * depth + z, sums[z].ravel(), sums[depth + z].ravel()
            values, removed, sigma = y[plane].ravel(), result[plane].ravel(), sigmas[plane]
            floor = max(sigma * sigma, least)
            for j in range(len(values)):
                flagged = second[j]
                total = first[j] / max(flagged, one)
                ratio = sigma / np.sqrt(floor if total < floor else total)
                likelihood = ratio * ratio if complex_valued else ratio
                posterior = flagged / (flagged + (size - flagged) * likelihood)
                removed[j] = values[j] - values[j] * posterior * (one - ratio * ratio)
