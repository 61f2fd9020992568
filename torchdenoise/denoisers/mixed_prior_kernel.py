"""CPU kernels for the mixed-prior rule. They work band by band, so 2-D buffers stay in cache."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, inlined, per_plane, planes
from ..backend.dispatch import Gradients
from ..backend.lanes import backpropagate
from ..backend.lanewise import copy, lanewise
from ..backend.memory import empty
from ..backend.pointers import row
from ..backend.threads import ThreadScratch, launch
from ..ops.depth_kernel import combine_rows, first_axis_matrix
from ..ops.filterbank_kernel import Scratch, analyse_planes
from ..ops.plans_kernel import Plan, plan_for
from ..ops.steps import step_function
from ..ops.windows import centred_bank
from .mixed_prior import noise_to_total, posterior_residual


def mixed_prior_residual(y: Tensor, sigma: Tensor, critical: Tensor, *geometry: Any) -> Tensor:
    result = empty(y, y.shape)
    _launch(_residual, y, sigma, critical, planes(result), *geometry)
    return result


def mixed_prior_residual_gradients(
    y: Tensor, sigma: Tensor, critical: Tensor, *rest: Any
) -> Gradients:
    *geometry, grad = rest
    grad_y, grad_settings = empty(y, y.shape), y.new_empty(*y.shape[:-2], 1, 1, 2)
    buffers = planes(grad), planes(grad_y), planes(grad_settings, 1)
    _launch(_gradients, y, sigma, critical, buffers, *geometry)
    grad_sigma, grad_limit = grad_settings.unbind(-1)
    grad_sigma = grad_sigma + grad_limit * (2 * critical * sigma)
    grad_sigma = grad_sigma.sum_to_size(sigma.shape)
    return grad_y, grad_sigma, (grad_limit * sigma * sigma).sum_to_size(critical.shape)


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
    depth_sum = first_axis_matrix(centred_bank((depth,), taps, spacing), False, dtype)
    settings = per_plane(sigma, y), per_plane(critical, y), window**dims, parts > 1
    maps = ThreadScratch((dims, 3, depth, slices[0].size), dtype)
    sources = ThreadScratch(depth_sum.columns.shape)
    plan, *scratch = plan_for((centred_bank(tuple(y.shape[-2:]), taps, spacing),), dtype)
    arguments = slices, results, *settings, maps, plan, tuple(depth_sum), sources, *scratch
    launch(kernel, len(slices) // depth, y.numel() * 4, *arguments)


def _flag(y: Any, sums: Any, limit: Any) -> Any:
    flag = step_function(sums, limit)
    return y * y * flag, flag


def _shrink(y: Any, energy: Any, flagged: Any, sigma: Any, size: Any, complex_valued: Any) -> Any:
    ratio = noise_to_total(sigma, flagged, energy)
    likelihood = (complex_valued > 0).choose(ratio * ratio, ratio)
    return [posterior_residual(y, flagged, size, ratio, likelihood)]


def _flag_backward(y: Any, sums: Any, limit: Any, grad_y: Any, *grads: Any) -> Any:
    _, (grad_energy, grad_limit) = backpropagate(_flag, [y, sums, limit], grads, [0, 2])
    return grad_y + grad_energy, grad_limit


_square_rows = lanewise(lambda y: [y * y])
_flag_rows, _shrink_rows = lanewise(_flag), lanewise(_shrink)
_flag_rows_grad = lanewise(_flag_backward, sums=1)
_shrink_rows_grad = lanewise(
    lambda grad, *inputs: backpropagate(_shrink, inputs, [grad], range(4))[1], sums=1
)


@inlined
def _window_sums(
    count: int, maps: np.ndarray, plan: Plan, depth_sum: Any, sources: np.ndarray, scratch: Scratch
) -> None:
    """Write window sums of `count` maps in `maps[0]` to `maps[-1]`; in 3-D, via 2-D sums."""
    rows = count * maps.shape[2]
    analyse_planes(
        np.intp(0), rows * plan.banks[0].height, maps[0], maps[1], maps[1], plan, *scratch
    )
    if len(maps) == 3:
        combine_rows(np.intp(0), rows, maps[1], maps[2], *depth_sum, sources)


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
    depth_sum: Any,
    sources: np.ndarray,
    *scratch: Any,
) -> None:
    last, (_, _, depth, area) = len(maps) - 1, maps.shape
    for first in range(start * depth, stop * depth, depth):
        _square_rows(depth * area, (row(maps),), (row(y, first),))
        for step in range(2):
            _window_sums(1 + step, maps, plan, depth_sum, sources, scratch)
            for z in range(depth):
                energy, sums, sigma = row(maps, 0, 0, z), row(maps, last, 0, z), sigmas[first + z]
                if step == 0:
                    limit = criticals[first + z] * sigma * sigma
                    _flag_rows(area, (energy, row(maps, 0, 1, z)), (row(y, first + z), sums, limit))
                else:
                    values, counts = row(y, first + z), row(maps, last, 1, z)
                    inputs = values, sums, counts, sigma, size, complex_valued
                    _shrink_rows(area, (row(result, first + z),), inputs)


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
    depth_sum: Any,
    sources: np.ndarray,
    *scratch: Any,
) -> None:
    """Repeat the forward pass, then backpropagate. The window sums are self-adjoint."""
    (grad, grad_y, grad_settings), last, (_, _, depth, area) = results, len(maps) - 1, maps.shape
    for first in range(start * depth, stop * depth, depth):
        _square_rows(depth * area, (row(maps),), (row(y, first),))
        for step in range(3):
            _window_sums(2 if step else 1, maps, plan, depth_sum, sources, scratch)
            for z in range(depth):
                plane, test_sums = first + z, row(maps, 0, 2, z)
                terms = row(maps, 0, 0, z), row(maps, 0, 1, z)
                sums = row(maps, last, 0, z), row(maps, last, 1, z)
                values, grad_out, sigma = row(y, plane), row(grad_y, plane), sigmas[plane]
                limit = criticals[plane] * sigma * sigma
                if step == 0:
                    copy(area, (test_sums,), (sums[0],))
                    _flag_rows(area, terms, (values, test_sums, limit))
                elif step == 1:
                    inputs = row(grad, plane), values, *sums, sigma, size, complex_valued
                    _shrink_rows_grad(area, (grad_out, *terms, row(grad_settings, plane)), inputs)
                else:
                    outputs = grad_out, row(grad_settings, plane, 1)
                    _flag_rows_grad(area, outputs, (values, test_sums, limit, grad_out, *sums))
