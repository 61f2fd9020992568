"""Backward passes of the filter bank kernels, which recompute each row of coefficients.

Each row adds to several rows of pixels. To avoid races, the even strips run before the odd strips.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, planes, summing_kernel
from ...backend.dispatch import Gradients
from ...backend.lanes import backpropagate
from ...backend.lanewise import copy, lanewise
from ...backend.pointers import row
from ...backend.threads import launch
from ...ops.borders import fold, pad_around
from ...ops.windows import window_mean
from .patches_kernel import (
    add_to_filters,
    add_to_window,
    as_matrix,
    as_volumes,
    mirror_pad,
    multiply_rows,
    padded_bands,
    window_offsets,
)

_STRIP = 16  # Rows of blocks per strip, or slices of blocks for volumes.
_RUN = 400  # The short rows of a volume are joined up to this length, to share their overhead.


def band_energies_gradients(
    image: Tensor, guide: Tensor | None, filters: Tensor, *grads: Tensor
) -> Gradients:
    images = [image] if guide is None else [image, guide]
    grad_maps = np.stack([as_volumes(grad, filters.ndim - 1, 1) for grad in grads])
    grad_images, grad_filters = _by_strips(
        _energies_backward, images, filters, filters.requires_grad, grad_maps
    )
    return *grad_images, grad_filters[0]


def shrink_bands_gradients(
    image: Tensor,
    noise: Tensor,
    guide: Tensor | None,
    analysis: Tensor,
    synthesis: Tensor,
    a: Tensor,
    k: Tensor,
    ratio: Tensor,
    weight: Tensor,
    guide_gain: Tensor | None,
    grad: Tensor,
) -> Gradients:
    size, images = analysis.shape[-1], [x for x in (image, noise, guide) if x is not None]
    dims, maps = analysis.ndim - 1, [x for x in (ratio, weight, guide_gain) if x is not None]
    grad_maps, grad_constants = ratio.new_zeros(3, *ratio.shape), a.new_zeros(*ratio.shape[:3], 2)
    grad_images, (grad_analysis, grad_synthesis) = _by_strips(
        _shrink_backward,
        images,
        analysis,
        analysis.requires_grad or synthesis.requires_grad,
        as_volumes(pad_around(grad / size**dims, size - 1, dims, "zero"), dims),
        as_matrix(synthesis),
        (planes(a, 0), planes(k, 0)),
        tuple(as_volumes(x, dims, 1) for x in (ratio, weight, maps[-1])),
        as_volumes(grad_maps, dims, 2),
        planes(grad_constants, 3),
    )
    grad_images[1] += window_mean(window_mean(grad, size, 1, dims), size, 1, dims)
    grad_a, grad_k = grad_constants.sum((0, 2)).unbind(1)
    return *grad_images, grad_analysis, grad_synthesis, grad_a, grad_k, *grad_maps[: len(maps)]


def _by_strips(
    kernel: Callable[..., None],
    images: list[Tensor],
    analysis: Tensor,
    learnable: bool,
    *arguments: Any,
) -> tuple[list[Tensor], Tensor]:
    """Return the gradients of the images and, if `learnable`, of both filter banks."""
    size, padded = analysis.shape[-1], np.stack([mirror_pad(x, analysis) for x in images])
    count, strips = len(images[0]), -(-(images[0].shape[2] // 2 + size // 2) // _STRIP)
    dims, grad_padded = analysis.ndim - 1, analysis.new_zeros(padded.shape)
    grad_filters = analysis.new_zeros(count * strips, 2, *analysis.shape)
    matrices = as_matrix(analysis), as_matrix(analysis.flatten(1).T)
    outputs = grad_padded.numpy(), as_volumes(grad_filters, dims, 2)
    shared = padded, *matrices, learnable, *outputs, *arguments
    all_jobs = np.array(list(np.ndindex(count, strips)), np.intp)
    for parity in range(2):
        jobs = all_jobs[all_jobs[:, 1] % 2 == parity]
        launch(kernel, len(jobs), padded.size * len(analysis), jobs, strips, *shared)
    grad_padded = grad_padded.squeeze(-2) if dims == 2 else grad_padded
    grad_images = fold(grad_padded, ((size - 1, size - 1),) * dims, "symmetric")[:, :, None]
    return list(grad_images), grad_filters.sum(0)


@summing_kernel
def _energies_backward(
    start: int,
    stop: int,
    jobs: np.ndarray,
    strips: int,
    images: np.ndarray,
    analysis: np.ndarray,
    transposed: np.ndarray,
    learnable: bool,
    grad_images: np.ndarray,
    grad_filters: np.ndarray,
    grad_maps: np.ndarray,
) -> None:
    _, _, bands, height, _, blocks = grad_maps.shape
    size, depth = grad_filters.shape[-1], grad_filters.shape[-2]
    middle, scale = images.shape[3] - depth + 1, images.dtype.type(0.25 / min(depth, 2))
    sources, pitch, width = np.empty(analysis.shape[1], np.intp), images.shape[4], 2 * blocks
    joined = max(1, min(_RUN // pitch, middle))
    rows = np.zeros((len(images), padded_bands(len(analysis)), joined * pitch), images.dtype)
    parts, runs = np.empty((len(transposed), joined * pitch), images.dtype), -(-middle // joined)
    for job in range(start, stop):
        plane, strip = jobs[job]
        end = min((strip + 1) * _STRIP, height)
        for index in range(2 * strip * _STRIP * runs, 2 * end * runs):
            u, first, count, run = _run_at(index, joined, middle, pitch, width)
            for n in range(len(images)):
                window_offsets(sources, images[n], plane, u, first, size)
                multiply_rows(rows[n], analysis, images[n], sources, run[2])
            _clear_gaps(rows, count, width, pitch)
            for b, line in np.ndindex(bands, count):
                q, g, v = rows[0, b, line * pitch :], rows[-1, b, line * pitch :], first + line
                grad_qq = grad_maps[0, plane, b, u // 2, v // 2]
                if len(images) == 1:
                    for j in range(blocks):
                        for half in range(2):
                            q[np.uintp(2 * j + half)] *= (grad_qq[j] + grad_qq[j]) * scale
                    continue
                grad_gg = grad_maps[1, plane, b, u // 2, v // 2]
                grad_qg = grad_maps[2, plane, b, u // 2, v // 2]
                for j in range(blocks):
                    for half in range(2):
                        at = np.uintp(2 * j + half)
                        x, y = q[at] * scale, g[at] * scale
                        q[at] = (x + x) * grad_qq[j] + y * grad_qg[j]
                        g[at] = (y + y) * grad_gg[j] + x * grad_qg[j]
            for n in range(len(images)):
                add_to_window(grad_images[n, plane], run, rows[n], transposed, parts, size)
                if learnable:
                    taps = grad_filters[plane * strips + strip, 0]
                    add_to_filters(taps, rows[n], images[n, plane], run)


def _shrunk(q: Any, d: Any, g: Any, *terms: Any) -> Any:
    ratio, weight, guide_gain, a, k = terms
    gain = 1 / (1 + ratio + weight * q * q)
    return [((1 + a) * q + (1 + k) * d - guide_gain * g) * gain - k * d]


def _shrink_gradients(q: Any, d: Any, g: Any, grad: Any, *terms: Any) -> Any:
    """The gradients of q, d and g; the shrunk coefficient; and the gradients of the terms."""
    inputs = [q, d, g, *terms]
    shrunk, grads = backpropagate(_shrunk, inputs, [grad], range(len(inputs)))
    return *grads[:3], *shrunk, *grads[3:]


_shrink_adjoint = lanewise(_shrink_gradients, sums=2)


@summing_kernel
def _shrink_backward(
    start: int,
    stop: int,
    jobs: np.ndarray,
    strips: int,
    images: np.ndarray,
    analysis: np.ndarray,
    transposed: np.ndarray,
    learnable: bool,
    grad_images: np.ndarray,
    grad_filters: np.ndarray,
    grad: np.ndarray,
    synthesis: np.ndarray,
    constants: tuple[np.ndarray, np.ndarray],
    maps: tuple[np.ndarray, np.ndarray, np.ndarray],
    grad_maps: np.ndarray,
    grad_constants: np.ndarray,
) -> None:
    _, bands, height, _, blocks = maps[0].shape
    middle = images.shape[3] - grad_filters.shape[-2] + 1
    size, width, guided = grad_filters.shape[-1], 2 * blocks, len(images) == 3
    sources, sums = np.empty(analysis.shape[1], np.intp), np.empty(2, images.dtype)
    pitch, joined = images.shape[4], max(1, min(_RUN // images.shape[4], middle))
    rows = np.zeros((4, padded_bands(len(analysis)), joined * pitch), images.dtype)
    parts, runs = np.empty((len(transposed), joined * pitch), images.dtype), -(-middle // joined)
    # The maps and their gradients, with an entry for each coefficient of a row.
    wide, grad_wide = np.zeros((3, width), images.dtype), np.empty((3, width), images.dtype)
    for job in range(start, stop):
        plane, strip = jobs[job]
        end = min((strip + 1) * _STRIP, height)
        for index in range(2 * strip * _STRIP * runs, 2 * end * runs):
            u, first, count, run = _run_at(index, joined, middle, pitch, width)
            for n in range(len(images)):
                window_offsets(sources, images[n], plane, u, first, size)
                multiply_rows(rows[n], analysis, images[n], sources, run[2])
            window_offsets(sources, grad, plane, u, first, size)
            multiply_rows(rows[3], synthesis, grad, sources, run[2])
            _clear_gaps(rows, count, width, pitch)
            for b, line in np.ndindex(bands, count):
                at, i, m = line * pitch, u // 2, (first + line) // 2
                for n in range(2 + guided):
                    _repeat(row(wide, n), row(maps[n], plane, b, i, m), blocks)
                own = (
                    row(rows, 0, b, at),
                    row(rows, 1, b, at),
                    row(rows, 2, b, at),
                    row(rows, 3, b, at),
                )
                local = row(wide, 0), row(wide, 1), row(wide, 2), constants[0][b], constants[1][b]
                results = row(grad_wide, 0), row(grad_wide, 1), row(grad_wide, 2)
                _shrink_adjoint(width, (*own, *results, row(sums, 0), row(sums, 1)), (*own, *local))
                for n in range(2):
                    grad_constants[plane, b, i, n] += sums[n]
                for n in range(2 + guided):
                    _add_pairs(row(grad_maps, n, plane, b, i, m), row(grad_wide, n), blocks)
            taps = grad_filters[plane * strips + strip]
            for n in range(len(images)):
                add_to_window(grad_images[n, plane], run, rows[n], transposed, parts, size)
                if learnable:
                    add_to_filters(taps[0], rows[n], images[n, plane], run)
            if learnable:
                add_to_filters(taps[1], rows[3], grad[plane], run)


@helper
def _run_at(index: int, joined: int, middle: int, pitch: int, width: int) -> Any:
    """Return a run's slice, first row and number of rows, and the run as the patches take it."""
    u, first = divmod(index, -(-middle // joined))
    count = min(joined, middle - first * joined)
    return u, first * joined, count, (u, first * joined, (count - 1) * pitch + width)


@helper
def _clear_gaps(rows: np.ndarray, count: int, width: int, pitch: int) -> None:
    """Between the rows of a run lie coefficients whose filter spans two rows of pixels."""
    for n, b, line in np.ndindex(len(rows), rows.shape[1], count - 1):
        copy(pitch - width, (row(rows, n, b, line * pitch + width),), (0,))


@helper
def _repeat(wide: Any, narrow: Any, count: int) -> None:
    for j in range(count):
        wide[2 * j] = wide[2 * j + 1] = narrow[j]


@helper
def _add_pairs(narrow: Any, wide: Any, count: int) -> None:
    for j in range(count):
        narrow[j] += wide[2 * j] + wide[2 * j + 1]
