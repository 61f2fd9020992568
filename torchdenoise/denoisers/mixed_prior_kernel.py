"""The mixed-prior rule, a band at a time through scratch that, for a plane, stays in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, empty, inlined, per_plane, planes
from ..backend.dispatch import Gradients
from ..backend.lanes import backpropagate
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import row
from ..backend.threads import ThreadScratch, launch
from ..ops.depth_kernel import combine_rows, first_axis_matrix
from ..ops.filterbank_kernel import Scratch, analyse_planes
from ..ops.plans_kernel import Plan, plan_for
from ..ops.steps import step_function
from ..ops.windows import centred_bank
from .mixed_prior import noise_given, noise_to_total


def mixed_prior_residual(y: Tensor, sigma: Tensor, critical: Tensor, *geometry: Any) -> Tensor:
    result = empty(y, y.shape)
    _launch(_residual, y, sigma, critical, planes(result), *geometry)
    return result


def mixed_prior_residual_gradients(
    y: Tensor, sigma: Tensor, critical: Tensor, *rest: Any
) -> Gradients:
    *geometry, grad = rest
    to_y, to_settings = empty(y, y.shape), y.new_empty(*y.shape[:-2], 1, 1, 2)
    _launch(
        _gradients,
        y,
        sigma,
        critical,
        (planes(grad), planes(to_y), planes(to_settings, 1)),
        *geometry,
    )
    to_sigma, to_limit = to_settings.unbind(-1)
    to_sigma = to_sigma + to_limit * (2 * critical * sigma)
    return (
        to_y,
        to_sigma.sum_to_size(sigma.shape),
        (to_limit * sigma * sigma).sum_to_size(critical.shape),
    )


def _launch(
    kernel: Any,
    y: Tensor,
    sigma: Tensor,
    critical: Tensor,
    results: Any,
    window: int,
    spacing: int,
    parts: int,
    exact: bool,
) -> None:
    slices, dims, taps = planes(y), y.ndim - 3, (1.0,) * window
    depth, dtype = y.shape[-3] if dims == 3 else 1, slices.dtype
    across = first_axis_matrix(centred_bank((depth,), taps, spacing), False, dtype)
    settings = per_plane(sigma, y), per_plane(critical, y), window**dims, parts == 2
    maps, sources = (
        ThreadScratch((dims, 3, depth, slices[0].size), dtype),
        ThreadScratch(across.columns.shape),
    )
    plan, *scratch = plan_for((centred_bank(tuple(y.shape[-2:]), taps, spacing),), dtype)
    arguments = slices, results, *settings, maps, plan, tuple(across), sources, *scratch
    launch(kernel, len(slices) // depth, y.numel() * 4, *arguments)


def _flagged(y: Any, sums: Any, limit: Any) -> Any:
    flag = step_function(sums, limit)
    return y * y * flag, flag


def _removed(y: Any, energy: Any, flagged: Any, sigma: Any, size: Any, complex_valued: Any) -> Any:
    ratio = noise_to_total(sigma, flagged, energy)
    return [noise_given(y, flagged, size, ratio, (complex_valued > 0).choose(ratio * ratio, ratio))]


def _flagged_back(y: Any, sums: Any, limit: Any, to_y: Any, *grads: Any) -> Any:
    through_sums, to_limit = backpropagate(_flagged, [y, sums, limit], grads, [0, 2])
    return to_y + through_sums, to_limit


_square_rows = lanewise(lambda y: [y * y])
_flag_rows, _remove_rows = lanewise(_flagged), lanewise(_removed)
_flag_rows_back = lanewise(_flagged_back, sums=1)
_remove_rows_back = lanewise(
    lambda grad, *known: backpropagate(_removed, known, [grad], range(4)), sums=1
)


@inlined
def _window_sums(
    count: int, maps: np.ndarray, plan: Plan, across: Any, sources: np.ndarray, scratch: Scratch
) -> None:
    """Of so many of the first maps, into the last. For a volume those between are within slices."""
    rows = count * maps.shape[2]
    analyse_planes(
        np.intp(0), rows * plan.banks[0].height, maps[0], maps[1], maps[1], plan, *scratch
    )
    if len(maps) == 3:
        combine_rows(np.intp(0), rows, maps[1], maps[2], *across, sources)


@bare_kernel
def _residual(
    start: int,
    stop: int,
    y: np.ndarray,
    result: np.ndarray,
    sigmas: np.ndarray,
    criticals: np.ndarray,
    size: int,
    complex_valued: bool,
    maps: np.ndarray,
    plan: Plan,
    across: Any,
    sources: np.ndarray,
    *scratch: Any,
) -> None:
    last, (_, _, depth, area) = len(maps) - 1, maps.shape
    for first in range(start * depth, stop * depth, depth):
        _square_rows(depth * area, (row(maps),), (row(y, first),))
        for turn in range(2):
            _window_sums(1 + turn, maps, plan, across, sources, scratch)
            for z in range(depth):
                energy, sums, sigma = row(maps, 0, 0, z), row(maps, last, 0, z), sigmas[first + z]
                if turn == 0:
                    limit = criticals[first + z] * sigma * sigma
                    _flag_rows(area, (energy, row(maps, 0, 1, z)), (row(y, first + z), sums, limit))
                else:
                    known = (
                        row(y, first + z),
                        sums,
                        row(maps, last, 1, z),
                        sigma,
                        size,
                        complex_valued,
                    )
                    _remove_rows(area, (row(result, first + z),), known)


@bare_kernel
def _gradients(
    start: int,
    stop: int,
    y: np.ndarray,
    results: tuple[np.ndarray, ...],
    sigmas: np.ndarray,
    criticals: np.ndarray,
    size: int,
    complex_valued: bool,
    maps: np.ndarray,
    plan: Plan,
    across: Any,
    sources: np.ndarray,
    *scratch: Any,
) -> None:
    """Forwards again, and then back through the window sums, which are their own adjoint."""
    (grad, to_y, to_settings), last, (_, _, depth, area) = results, len(maps) - 1, maps.shape
    for first in range(start * depth, stop * depth, depth):
        _square_rows(depth * area, (row(maps),), (row(y, first),))
        for turn in range(3):
            _window_sums(2 if turn else 1, maps, plan, across, sources, scratch)
            for z in range(depth):
                plane, tested = first + z, row(maps, 0, 2, z)
                terms, sums = (
                    (row(maps, 0, 0, z), row(maps, 0, 1, z)),
                    (row(maps, last, 0, z), row(maps, last, 1, z)),
                )
                own, to_own, sigma = row(y, plane), row(to_y, plane), sigmas[plane]
                limit = criticals[plane] * sigma * sigma
                if turn == 0:
                    copy(area, (tested,), (sums[0],))
                    _flag_rows(area, terms, (own, tested, limit))
                elif turn == 1:
                    known = row(grad, plane), own, *sums, sigma, size, complex_valued
                    _remove_rows_back(area, (to_own, *terms, row(to_settings, plane)), known)
                else:
                    _flag_rows_back(
                        area,
                        (to_own, row(to_settings, plane, 1)),
                        (own, tested, limit, to_own, *sums),
                    )
