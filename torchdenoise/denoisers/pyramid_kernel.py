"""Whole-pyramid thresholding, forward and backward. A thread takes a plane through every level."""

from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor

from ..backend.compiling import kernel, planes
from ..backend.rows import address, weighted_sums
from ..backend.threads import launch
from ..ops.filterbank_kernel import (
    analyse_rows,
    readers,
    sources,
    synthesise_rows,
    taps_by_position,
)
from ..ops.geometry import FilterBank, Pyramid
from ..ops.guarded import least_positive
from ..ops.shrinkage_kernel import gradient_rows, remove_rows
from ..ops.statistics_kernel import row_mean_squares

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def threshold_pyramid(
    x: Tensor, pyramid: Pyramid, garrote: bool, threshold: Tensor, noise: Tensor | None
) -> Tensor:
    result = x.new_empty(x.shape)
    arguments = _arguments(x, pyramid, garrote, threshold, noise)
    launch(_residual, len(arguments[0]), x.numel() * 4, *arguments, planes(result))
    return result


def denoise_in_basis(
    x: Tensor,
    basis: tuple[tuple[float, ...], ...],
    pyramid: Pyramid,
    garrote: bool,
    threshold: Tensor,
    noise: Tensor | None,
) -> Tensor:
    result = x.new_empty(x.shape)
    arguments = _arguments(x, pyramid, garrote, threshold, noise)
    forth = np.array(basis, arguments[0].dtype)
    back = np.column_stack([-forth.T, np.ones_like(forth[0])])
    matrices = forth[..., None], np.ascontiguousarray(back)[..., None]
    launch(_denoised, len(x), x.numel() * 4, *arguments, *matrices, planes(result))
    return result


def threshold_pyramid_gradients(
    x: Tensor,
    pyramid: Pyramid,
    garrote: bool,
    threshold: Tensor,
    noise: Tensor | None,
    grad: Tensor,
) -> tuple[Tensor, ...]:
    shape = *x.shape[:2], *threshold.shape[2:]
    results = x.new_empty(x.shape), x.new_zeros(shape), x.new_zeros(shape)
    arguments = _arguments(x, pyramid, garrote, threshold, noise)
    outputs = map(planes, results)
    launch(_gradients, len(arguments[0]), x.numel() * 4, *arguments, planes(grad), *outputs)
    inputs = [x, threshold] if noise is None else [x, threshold, noise]
    return tuple(to.sum_to_size(own.shape) for to, own in zip(results, inputs, strict=False))


def _arguments(
    x: Tensor, pyramid: Pyramid, garrote: bool, threshold: Tensor, noise: Tensor | None
) -> tuple[Any, ...]:
    images, thresholds = planes(x), planes(threshold.expand(*x.shape[:2], -1, -1))
    plans = _plan(pyramid.analysis, images.dtype), _plan(pyramid.synthesis, images.dtype)
    noises = thresholds if noise is None else planes(noise.expand(*x.shape[:2], -1, -1))
    least = images.dtype.type(least_positive(x.dtype))
    return images, *plans, (thresholds, noises, noise is not None, least), garrote


@lru_cache(maxsize=64)
def _plan(banks: tuple[FilterBank, ...], dtype: np.dtype) -> Plan:
    """The taps, a row of sizes a level, and all levels' index tables end to end with their bounds.

    Flat arrays let one compilation serve any number of levels.
    """
    sizes, tables, used = [], [], 0
    for bank in banks:
        area = bank.band_size[0] * bank.band_size[1]
        sizes.append(
            (*bank.band_size, bank.before, bank.stride, bank.dilation, used, used + 4 * area)
        )
        tables += [sources(bank, 0), sources(bank, 1), *readers(bank)]
        used += 4 * area
    bounds = np.cumsum([0, *map(len, tables)])
    return taps_by_position(banks[0], dtype), np.array(sizes), np.concatenate(tables), bounds


@kernel
def _table(plan: Plan, level: int, which: int) -> np.ndarray:
    _, _, tables, bounds = plan
    return tables[bounds[6 * level + which] : bounds[6 * level + which + 1]]


@kernel
def _bands(store: np.ndarray, plan: Plan, level: int) -> np.ndarray:
    """A level's low band and three high bands, within the store that holds all levels."""
    sizes = plan[1][level]
    return store[sizes[5] : sizes[6]].reshape(4, sizes[0], sizes[1])


@kernel
def _down(image: np.ndarray, store: np.ndarray, plan: Plan) -> None:
    for level in range(len(plan[1])):
        bands = _bands(store, plan, level)
        before, stride, dilation = plan[1][level, 2:5]
        geometry = plan[0], _table(plan, level, 0), _table(plan, level, 1), before, stride, dilation
        analyse_rows(np.intp(0), bands.shape[1], image, bands[:1], bands[1:], *geometry)
        image = bands[:1]


@kernel
def _up(store: np.ndarray, plan: Plan, image: np.ndarray) -> None:
    """Synthesise the high bands alone."""
    levels = len(plan[1])
    _bands(store, plan, levels - 1)[0] = 0
    for level in range(levels - 1, -1, -1):
        bands = _bands(store, plan, level)
        target = _bands(store, plan, level - 1)[:1] if level else image
        before, stride, dilation = plan[1][level, 2:5]
        geometry = plan[0], _table(plan, level, 0), _table(plan, level, 1), before, stride, dilation
        starts, rows = _table(plan, level, 2), _table(plan, level, 3)
        reading = starts, rows, _table(plan, level, 4), _table(plan, level, 5)
        arrays = target, bands[:1], bands[1:]
        synthesise_rows(np.intp(0), len(starts) - 1, *arrays, *geometry, *reading)


@kernel
def _limits(high: np.ndarray, rule: Any, plane: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """A level's three thresholds, and the signal variances whose roots they were divided by."""
    thresholds, noises, bayes, least = rule
    limits = thresholds[plane, level].copy()
    signals = np.ones_like(limits)
    if bayes:
        row_mean_squares(np.intp(0), np.intp(3), high.reshape(3, -1), signals)
        for band in range(3):
            noise = noises[plane, level, band]
            signals[band] = np.maximum(np.maximum(signals[band] - noise, noise * 1e-6), least)
            limits[band] /= np.sqrt(signals[band])
    return limits, signals


@kernel
def _residual(
    start: int,
    stop: int,
    x: np.ndarray,
    analysis: Plan,
    synthesis: Plan,
    rule: Any,
    garrote: bool,
    result: np.ndarray,
) -> None:
    store = np.empty(analysis[1][-1, 6], x.dtype)
    for plane in range(start, stop):
        image, target = x[plane : plane + 1], result[plane : plane + 1]
        _one_plane(image, target, plane, store, analysis, synthesis, rule, garrote)


@kernel
def _one_plane(
    image: np.ndarray,
    target: np.ndarray,
    plane: int,
    store: np.ndarray,
    analysis: Plan,
    synthesis: Plan,
    rule: Any,
    garrote: bool,
) -> None:
    _down(image, store, analysis)
    for level in range(len(analysis[1])):
        high = _bands(store, analysis, level)[1:]
        rows = high.reshape(3, -1)
        remove_rows(np.intp(0), np.intp(3), rows, _limits(high, rule, plane, level)[0], garrote)
    _up(store, synthesis, target)


@kernel
def _denoised(
    start: int,
    stop: int,
    x: np.ndarray,
    analysis: Plan,
    synthesis: Plan,
    rule: Any,
    garrote: bool,
    forth: np.ndarray,
    back: np.ndarray,
    result: np.ndarray,
) -> None:
    channels, (_, height, width) = len(forth), x.shape
    pixels = height * width
    store = np.empty(analysis[1][-1, 6], x.dtype)
    mixed = np.empty((channels, height, width), x.dtype)
    sources = np.empty(channels + 1, np.intp)
    for first in range(start * channels, stop * channels, channels):
        for c in range(channels):
            sources[c] = address(x, (first + c) * pixels)
        for c in range(channels):
            weighted_sums(address(mixed, c * pixels), 0, sources, forth[c], channels, pixels)
            plane = mixed[c : c + 1]
            _one_plane(plane, plane, first + c, store, analysis, synthesis, rule, garrote)
        for c in range(channels):
            sources[c] = address(mixed, c * pixels)
        for c in range(channels):
            sources[channels] = address(x, (first + c) * pixels)
            target = address(result, (first + c) * pixels)
            weighted_sums(target, 0, sources, back[c], channels + 1, pixels)


@kernel
def _gradients(
    start: int,
    stop: int,
    x: np.ndarray,
    analysis: Plan,
    synthesis: Plan,
    rule: Any,
    garrote: bool,
    grad: np.ndarray,
    to_x: np.ndarray,
    to_threshold: np.ndarray,
    to_noise: np.ndarray,
) -> None:
    _, noises, bayes, least = rule
    # Analysing the plane again is cheaper than keeping its coefficients from the forward pass.
    store = np.empty(analysis[1][-1, 6], x.dtype)
    grads = np.empty_like(store)
    to_limit = np.empty(3, x.dtype)
    for plane in range(start, stop):
        _down(x[plane : plane + 1], store, analysis)
        _down(grad[plane : plane + 1], grads, synthesis)
        for level in range(len(analysis[1])):
            high = _bands(store, analysis, level)[1:]
            limits, signals = _limits(high, rule, plane, level)
            rows, to_rows = high.reshape(3, -1), _bands(grads, analysis, level)[1:].reshape(3, -1)
            gradient_rows(np.intp(0), np.intp(3), rows, limits, garrote, to_rows, to_limit)
            for band in range(3):
                signal = signals[band]
                to_threshold[plane, level, band] = to_limit[band] / np.sqrt(signal)
                if not bayes or signal <= least:
                    continue
                to_signal = -0.5 * to_limit[band] * limits[band] / signal
                if signal <= x.dtype.type(noises[plane, level, band] * 1e-6):
                    to_noise[plane, level, band] = to_signal * 1e-6
                    continue
                to_noise[plane, level, band] = -to_signal
                slope = x.dtype.type(2 * to_signal / rows.shape[1])
                for j in range(rows.shape[1]):
                    to_rows[band, j] += slope * rows[band, j]
        _up(grads, analysis, to_x[plane : plane + 1])
