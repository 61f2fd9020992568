"""The gradients of the bands' kernels, which work each row of bands out again.

A row of bands adds to several rows of pixels, so strips of rows take turns: even ones, then odd.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ...backend.compiling import helper, planes, summing_kernel
from ...backend.dispatch import Gradients
from ...backend.threads import launch
from ...ops.borders import fold, pad_around
from ...ops.windows import window_mean
from .patches_kernel import (
    add_to_filters,
    add_to_window,
    as_matrix,
    mirrored,
    point_at_window,
    times_rows,
    volumes,
    whole_groups,
)

_STRIP = 16  # Rows, or slices, of blocks.


def band_energies_gradients(
    image: Tensor, guide: Tensor | None, filters: Tensor, *grads: Tensor
) -> Gradients:
    images = [image] if guide is None else [image, guide]
    to_maps = np.stack([volumes(grad, filters.ndim - 1, 1) for grad in grads])
    to_images, to_filters = _by_strips(
        _energies_back, images, filters, filters.requires_grad, to_maps
    )
    return *to_images, to_filters[0]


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
    following: Tensor | None,
    grad: Tensor,
) -> Gradients:
    size, images = analysis.shape[-1], [x for x in (image, noise, guide) if x is not None]
    dims, maps = analysis.ndim - 1, [x for x in (ratio, weight, following) if x is not None]
    to_maps, to_constants = ratio.new_zeros(3, *ratio.shape), a.new_zeros(*ratio.shape[:3], 2)
    to_images, (to_analysis, to_synthesis) = _by_strips(
        _shrink_back,
        images,
        analysis,
        analysis.requires_grad or synthesis.requires_grad,
        volumes(pad_around(grad / size**dims, size - 1, dims, "zero"), dims),
        as_matrix(synthesis),
        (planes(a, 0), planes(k, 0)),
        tuple(volumes(x, dims, 1) for x in (ratio, weight, maps[-1])),
        volumes(to_maps, dims, 2),
        planes(to_constants, 3),
    )
    to_images[1] += window_mean(window_mean(grad, size, 1, dims), size, 1, dims)
    to_a, to_k = to_constants.sum((0, 2)).unbind(1)
    return *to_images, to_analysis, to_synthesis, to_a, to_k, *to_maps[: len(maps)]


def _by_strips(
    kernel: Callable[..., None],
    images: list[Tensor],
    analysis: Tensor,
    learns: bool,
    *arguments: Any,
) -> tuple[list[Tensor], Tensor]:
    """The gradients of the images, and of the analysis and synthesis filters if one `learns`."""
    size, padded = analysis.shape[-1], np.stack([mirrored(x, analysis) for x in images])
    count, strips = len(images[0]), -(-(images[0].shape[2] // 2 + size // 2) // _STRIP)
    dims, to_padded = analysis.ndim - 1, analysis.new_zeros(padded.shape)
    to_filters = analysis.new_zeros(count * strips, 2, *analysis.shape)
    matrices = as_matrix(analysis), as_matrix(analysis.flatten(1).T)
    shared = padded, *matrices, learns, to_padded.numpy(), volumes(to_filters, dims, 2), *arguments
    every = np.array(list(np.ndindex(count, strips)), np.intp)
    for turn in range(2):
        jobs = every[every[:, 1] % 2 == turn]
        launch(kernel, len(jobs), padded.size * len(analysis), jobs, strips, *shared)
    to_padded = to_padded.squeeze(-2) if dims == 2 else to_padded
    to_images = fold(to_padded, ((size - 1, size - 1),) * dims, "symmetric")[:, :, None]
    return list(to_images), to_filters.sum(0)


@summing_kernel
def _energies_back(
    start: int,
    stop: int,
    jobs: np.ndarray,
    strips: int,
    images: np.ndarray,
    analysis: np.ndarray,
    turned: np.ndarray,
    learns: bool,
    to_images: np.ndarray,
    to_filters: np.ndarray,
    to_maps: np.ndarray,
) -> None:
    _, _, bands, height, _, blocks = to_maps.shape
    size, deep = to_filters.shape[-1], to_filters.shape[-2]
    middle, share = images.shape[3] - deep + 1, images.dtype.type(0.25 / min(deep, 2))
    sources = np.empty(analysis.shape[1], np.intp)
    rows = np.zeros((len(images), whole_groups(len(analysis)), 2 * blocks), images.dtype)
    parts = np.empty((len(turned), 2 * blocks), images.dtype)
    for job in range(start, stop):
        plane, strip = jobs[job]
        for row in range(
            2 * strip * _STRIP * middle, 2 * min((strip + 1) * _STRIP, height) * middle
        ):
            u, v = divmod(row, middle)
            for which in range(len(images)):
                point_at_window(sources, images[which], plane, u, v, size)
                times_rows(rows[which], analysis, images[which], sources, 2 * blocks)
            for b in range(bands):
                q, g, own = rows[0, b], rows[-1, b], to_maps[0, plane, b, u // 2, v // 2]
                if len(images) == 1:
                    for j in range(blocks):
                        for half in range(2):
                            q[np.uintp(2 * j + half)] *= (own[j] + own[j]) * share
                    continue
                guides, cross = (
                    to_maps[1, plane, b, u // 2, v // 2],
                    to_maps[2, plane, b, u // 2, v // 2],
                )
                for j in range(blocks):
                    for half in range(2):
                        at = np.uintp(2 * j + half)
                        x, y = q[at] * share, g[at] * share
                        q[at] = (x + x) * own[j] + y * cross[j]
                        g[at] = (y + y) * guides[j] + x * cross[j]
            for which in range(len(images)):
                add_to_window(to_images[which, plane], (u, v), rows[which], turned, parts, size)
                if learns:
                    taps = to_filters[plane * strips + strip, 0]
                    add_to_filters(taps, rows[which], images[which, plane], (u, v))


@summing_kernel
def _shrink_back(
    start: int,
    stop: int,
    jobs: np.ndarray,
    strips: int,
    images: np.ndarray,
    analysis: np.ndarray,
    turned: np.ndarray,
    learns: bool,
    to_images: np.ndarray,
    to_filters: np.ndarray,
    grad: np.ndarray,
    synthesis: np.ndarray,
    constants: tuple[np.ndarray, np.ndarray],
    maps: tuple[np.ndarray, np.ndarray, np.ndarray],
    to_maps: np.ndarray,
    to_constants: np.ndarray,
) -> None:
    _, bands, height, _, blocks = maps[0].shape
    middle = images.shape[3] - to_filters.shape[-2] + 1
    size, width, guided = to_filters.shape[-1], 2 * blocks, len(images) == 3
    zero, one = images.dtype.type(0), images.dtype.type(1)
    sources = np.empty(analysis.shape[1], np.intp)
    rows = np.zeros((4, whole_groups(len(analysis)), width), images.dtype)
    parts = np.empty((len(turned), width), images.dtype)
    # The maps and their gradients, with an entry for each coefficient of a row.
    wide, to_wide = np.zeros((3, width), images.dtype), np.empty((3, width), images.dtype)
    for job in range(start, stop):
        plane, strip = jobs[job]
        for row in range(
            2 * strip * _STRIP * middle, 2 * min((strip + 1) * _STRIP, height) * middle
        ):
            u, v = divmod(row, middle)
            for which in range(len(images)):
                point_at_window(sources, images[which], plane, u, v, size)
                times_rows(rows[which], analysis, images[which], sources, width)
            point_at_window(sources, grad, plane, u, v, size)
            times_rows(rows[3], synthesis, grad, sources, width)
            for b in range(bands):
                for which in range(2 + guided):
                    _repeat(wide[which], maps[which][plane, b, u // 2, v // 2])
                a, k = constants[0][b], constants[1][b]
                to_a = to_k = zero
                for j in range(width):
                    q, d, g, pull = rows[0, b, j], rows[1, b, j], rows[2, b, j], rows[3, b, j]
                    gain = one / (one + wide[0, j] + wide[1, j] * q * q)
                    removed = ((one + a) * q + (one + k) * d - wide[2, j] * g) * gain
                    to_top = pull * gain
                    to_divisor = -to_top * removed
                    to_a += to_top * q
                    to_k += (to_top - pull) * d
                    to_wide[0, j], to_wide[1, j] = to_divisor, to_divisor * q * q
                    to_wide[2, j] = -to_top * g
                    rows[0, b, j] = (one + a) * to_top + to_divisor * wide[1, j] * (q + q)
                    rows[1, b, j] = (one + k) * to_top - k * pull
                    rows[2, b, j], rows[3, b, j] = -wide[2, j] * to_top, removed - k * d
                to_constants[plane, b, u // 2, 0] += to_a
                to_constants[plane, b, u // 2, 1] += to_k
                for which in range(2 + guided):
                    _add_pairs(to_maps[which, plane, b, u // 2, v // 2], to_wide[which])
            taps = to_filters[plane * strips + strip]
            for which in range(len(images)):
                add_to_window(to_images[which, plane], (u, v), rows[which], turned, parts, size)
                if learns:
                    add_to_filters(taps[0], rows[which], images[which, plane], (u, v))
            if learns:
                add_to_filters(taps[1], rows[3], grad[plane], (u, v))


@helper
def _repeat(wide: np.ndarray, narrow: np.ndarray) -> None:
    for j in range(len(narrow)):
        wide[np.uintp(2 * j)] = wide[np.uintp(2 * j + 1)] = narrow[j]


@helper
def _add_pairs(narrow: np.ndarray, wide: np.ndarray) -> None:
    for j in range(len(narrow)):
        narrow[j] += wide[np.uintp(2 * j)] + wide[np.uintp(2 * j + 1)]
