"""CPU kernels for pyramid thresholding and its gradient. One thread does all levels of a plane."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, helper, inlined, planes, summing_helper
from ..backend.lanewise import copy, lanewise
from ..backend.memory import empty
from ..backend.pointers import offset_pointers, row
from ..backend.threads import ThreadScratch, launch
from ..ops.channels import Matrix, negated_inverse
from ..ops.channels_kernel import mixed, mixed_onto
from ..ops.filterbank_kernel import Scratch, analyse_rows, synthesise_rows
from ..ops.geometry import Pyramid
from ..ops.guarded import least_positive
from ..ops.plans_kernel import Plan, plan_for
from ..ops.statistics_kernel import mean_square_of


class Rule(NamedTuple):
    """Thresholds and noise variances, indexed by plane, level and band.

    If `bayes` is true, each threshold is divided by the standard deviation of the signal.
    """

    thresholds: np.ndarray
    noises: np.ndarray
    bayes: bool
    garrote: bool
    min_variance: float


def threshold_pyramid(
    x: Tensor, pyramid: Pyramid, garrote: bool, threshold: Tensor, noise: Tensor | None
) -> Tensor:
    result, arguments = empty(x, x.shape), _arguments(x, pyramid, garrote, threshold, noise)
    launch(_residual, len(arguments[0]), x.numel() * 4, planes(result), *arguments)
    return result


def denoise_in_basis(
    x: Tensor,
    basis: Matrix,
    pyramid: Pyramid,
    garrote: bool,
    threshold: Tensor,
    noise: Tensor | None,
) -> Tensor:
    result, arguments = empty(x, x.shape), _arguments(x, pyramid, garrote, threshold, noise)
    offsets = tuple(range(0, x[0].numel(), x[0, 0].numel()))
    mixing = basis, negated_inverse(basis), offsets
    launch(_denoise, len(x), x.numel() * 4, planes(result), *mixing, *arguments)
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
    results = empty(x, x.shape), x.new_zeros(shape), x.new_zeros(shape)
    arguments = _arguments(x, pyramid, garrote, threshold, noise, stores=2)
    launch(_gradients, len(arguments[0]), x.numel() * 4, *map(planes, (grad, *results)), *arguments)
    inputs = [x, threshold] if noise is None else [x, threshold, noise]
    return tuple(g.sum_to_size(value.shape) for g, value in zip(results, inputs, strict=False))


def _arguments(
    x: Tensor,
    pyramid: Pyramid,
    garrote: bool,
    threshold: Tensor,
    noise: Tensor | None,
    stores: int = 1,
) -> tuple[Any, ...]:
    images, thresholds = planes(x), planes(threshold.expand(*x.shape[:2], -1, -1))
    noises = thresholds if noise is None else planes(noise.expand(*x.shape[:2], -1, -1))
    rule = Rule(thresholds, noises, noise is not None, garrote, least_positive(x.dtype))
    (analysis, *first), (synthesis, *second) = (plan_for(banks, images.dtype) for banks in pyramid)
    scratch = [
        max(pair, key=lambda buffer: buffer.shape) for pair in zip(first, second, strict=True)
    ]
    size = sum([4 * bank.band_size[0] * bank.band_size[1] for bank in pyramid.analysis])
    coefficients = ThreadScratch((stores, size), images.dtype)
    return images, (analysis, synthesis), rule, coefficients, *scratch


@inlined
def _analyse(image: Any, store: Any, plan: Plan, scratch: Scratch) -> None:
    for level in range(len(plan.banks)):
        bank = plan.banks[level]
        low = row(store, bank.place)
        high = row(low, bank.band_height * bank.band_width)
        analyse_rows(0, bank.band_height, image, low, high, plan, level, scratch)
        image = low


@inlined
def _synthesise(store: Any, plan: Plan, scratch: Scratch, image: Any) -> None:
    """Reconstruct an image from the detail bands only."""
    for level in range(len(plan.banks) - 1, -1, -1):
        bank = plan.banks[level]
        low, area = row(store, bank.place), bank.band_height * bank.band_width
        copy(area if level == len(plan.banks) - 1 else 0, (low,), (0,))
        target = row(store, plan.banks[level - 1].place) if level else image
        groups = (bank.height + bank.stride - 1) // bank.stride
        synthesise_rows(0, groups, target, low, row(low, area), plan, level, scratch)


@helper
def _signal_variance(band: Any, area: int, noise: float, rule: Rule) -> float:
    """Return the signal variance, whose square root divides the band's threshold."""
    if not rule.bayes:
        return 1.0
    signal, floor = mean_square_of(band, area) - noise, noise * 1e-6
    floor = rule.min_variance if floor < rule.min_variance else floor
    return floor if signal < floor else signal


_soft_residual = lanewise(lambda x, limit: [x.clamp(-limit, limit)])
_garrote_residual = lanewise(lambda x, limit: [(x.abs() > limit).choose(limit / x * limit, x)])


@inlined
def _plane_residual(
    image: Any, target: Any, plane: int, plans: Any, rule: Rule, store: Any, scratch: Scratch
) -> None:
    _analyse(image, store, plans[0], scratch)
    for index in range(3 * len(plans[0].banks)):
        bank = plans[0].banks[index // 3]
        area = bank.band_height * bank.band_width
        band = row(store, bank.place + (1 + index % 3) * area)
        signal = _signal_variance(band, area, row(rule.noises, plane)[index], rule)
        limit = row(rule.thresholds, plane)[index] / np.sqrt(signal)
        if rule.garrote:
            _garrote_residual(area, (band,), (band, limit))
        else:
            _soft_residual(area, (band,), (band, limit))
    _synthesise(store, plans[1], scratch, target)


@bare_kernel
def _residual(
    start: int,
    stop: int,
    result: np.ndarray,
    x: np.ndarray,
    plans: Any,
    rule: Rule,
    store: np.ndarray,
    *scratch: Any,
) -> None:
    for plane in range(start, stop):
        _plane_residual(row(x, plane), row(result, plane), plane, plans, rule, row(store), scratch)


@bare_kernel
def _denoise(
    start: int,
    stop: int,
    result: np.ndarray,
    basis: Matrix,
    inverse: Matrix,
    offsets: tuple[int, ...],
    x: np.ndarray,
    plans: Any,
    rule: Rule,
    store: np.ndarray,
    *scratch: Any,
) -> None:
    channels, pixels = len(basis), x.shape[1] * x.shape[2]
    for first in range(start * channels, stop * channels, channels):
        source, target = (
            offset_pointers(row(x, first), offsets),
            offset_pointers(row(result, first), offsets),
        )
        mixed(pixels, target, (basis, source))
        for plane in range(first, first + channels):
            image = row(result, plane)
            _plane_residual(image, image, plane, plans, rule, row(store), scratch)
        mixed_onto(pixels, target, (inverse, target, source))


@summing_helper
def _threshold_backward(band: Any, grads: Any, area: int, limit: Any, garrote: bool) -> Any:
    """Backpropagate `grads` through the thresholding in place; return the gradient of `limit`."""
    total = zero = np.float32(0)
    for j in range(area):
        value, grad = band[j], grads[j]
        is_above, ratio = abs(value) > limit, limit / value if garrote else zero
        signed = ratio * grad + ratio * grad if garrote else -grad if value < 0 else grad
        grads[j] = -grad * ratio * ratio if is_above else grad
        total += signed if is_above else zero
    return total


_add_scaled = lanewise(lambda total, x, slope: [total + slope * x])


@bare_kernel
def _gradients(
    start: int,
    stop: int,
    grad: np.ndarray,
    grad_x: np.ndarray,
    grad_threshold: np.ndarray,
    grad_noise: np.ndarray,
    x: np.ndarray,
    plans: Any,
    rule: Rule,
    stores: np.ndarray,
    *scratch: Any,
) -> None:
    for plane in range(start, stop):
        # Analysing the plane again is cheaper than keeping its coefficients from the forward pass.
        for which in range(2):
            _analyse(row(grad if which else x, plane), row(stores, which), plans[which], scratch)
        for index in range(3 * len(plans[0].banks)):
            bank, noise = plans[0].banks[index // 3], row(rule.noises, plane)[index]
            area = bank.band_height * bank.band_width
            offset = bank.place + (1 + index % 3) * area
            band, grads = row(stores, 0, offset), row(stores, 1, offset)
            signal = _signal_variance(band, area, noise, rule)
            limit = x.dtype.type(row(rule.thresholds, plane)[index] / np.sqrt(signal))
            grad_limit = _threshold_backward(band, grads, area, limit, rule.garrote)
            row(grad_threshold, plane)[index] = grad_limit / np.sqrt(signal)
            if not rule.bayes or signal <= rule.min_variance:
                continue
            grad_signal, floored = -0.5 * grad_limit * limit / signal, signal <= noise * 1e-6
            row(grad_noise, plane)[index] = grad_signal * 1e-6 if floored else -grad_signal
            _add_scaled(0 if floored else area, (grads,), (grads, band, 2 * grad_signal / area))
        _synthesise(row(stores, 1), plans[0], scratch, row(grad_x, plane))
