"""Whole-pyramid thresholding, forward and backward. A thread takes a plane through every level."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..backend.compiling import bare_kernel, empty, helper, inlined, planes, summing_helper
from ..backend.lanewise import copy, lanewise
from ..backend.pointers import row, spaced
from ..backend.threads import ThreadScratch, launch
from ..ops.channels import Matrix, negated_inverse
from ..ops.channels_kernel import mixed, mixed_onto
from ..ops.filterbank_kernel import Scratch, analyse_rows, synthesise_rows
from ..ops.geometry import Pyramid
from ..ops.guarded import least_positive
from ..ops.plans_kernel import Plan, plan_for
from ..ops.statistics_kernel import mean_square_of


class Rule(NamedTuple):
    """By plane, level and band. With `bayes`, a threshold is divided by the signal's deviation."""

    thresholds: np.ndarray
    noises: np.ndarray
    bayes: bool
    garrote: bool
    least: float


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
    launch(_denoised, len(x), x.numel() * 4, planes(result), *mixing, *arguments)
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
    return tuple(to.sum_to_size(own.shape) for to, own in zip(results, inputs, strict=False))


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
    (analysis, *own), (synthesis, *others) = (plan_for(banks, images.dtype) for banks in pyramid)
    scratch = [max(pair, key=lambda blank: blank.shape) for pair in zip(own, others, strict=True)]
    size = sum([4 * bank.band_size[0] * bank.band_size[1] for bank in pyramid.analysis])
    return (
        images,
        (analysis, synthesis),
        rule,
        ThreadScratch((stores, size), images.dtype),
        *scratch,
    )


@inlined
def _down(image: Any, store: Any, plan: Plan, scratch: Scratch) -> None:
    for level in range(len(plan.banks)):
        bank = plan.banks[level]
        low = row(store, bank.place)
        high = row(low, bank.band_height * bank.band_width)
        analyse_rows(0, bank.band_height, image, low, high, plan, level, scratch)
        image = low


@inlined
def _up(store: Any, plan: Plan, scratch: Scratch, image: Any) -> None:
    """Synthesise the high bands alone."""
    for level in range(len(plan.banks) - 1, -1, -1):
        bank = plan.banks[level]
        low, area = row(store, bank.place), bank.band_height * bank.band_width
        copy(area if level == len(plan.banks) - 1 else 0, (low,), (0,))
        target = row(store, plan.banks[level - 1].place) if level else image
        groups = (bank.height + bank.stride - 1) // bank.stride
        synthesise_rows(0, groups, target, low, row(low, area), plan, level, scratch)


@helper
def _signal(band: Any, area: int, noise: float, rule: Rule) -> float:
    """The variance whose root divides the band's threshold."""
    if not rule.bayes:
        return 1.0
    signal, floor = mean_square_of(band, area) - noise, noise * 1e-6
    floor = rule.least if floor < rule.least else floor
    return floor if signal < floor else signal


_clipped = lanewise(lambda x, limit: [x.clamp(-limit, limit)])
_garroted = lanewise(lambda x, limit: [(x.abs() > limit).choose(limit / x * limit, x)])


@inlined
def _one_plane(
    image: Any, target: Any, plane: int, plans: Any, rule: Rule, store: Any, scratch: Scratch
) -> None:
    _down(image, store, plans[0], scratch)
    for index in range(3 * len(plans[0].banks)):
        bank = plans[0].banks[index // 3]
        area = bank.band_height * bank.band_width
        band = row(store, bank.place + (1 + index % 3) * area)
        signal = _signal(band, area, row(rule.noises, plane)[index], rule)
        limit = row(rule.thresholds, plane)[index] / np.sqrt(signal)
        if rule.garrote:
            _garroted(area, (band,), (band, limit))
        else:
            _clipped(area, (band,), (band, limit))
    _up(store, plans[1], scratch, target)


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
        _one_plane(row(x, plane), row(result, plane), plane, plans, rule, row(store), scratch)


@bare_kernel
def _denoised(
    start: int,
    stop: int,
    result: np.ndarray,
    forth: Matrix,
    back: Matrix,
    offsets: tuple[int, ...],
    x: np.ndarray,
    plans: Any,
    rule: Rule,
    store: np.ndarray,
    *scratch: Any,
) -> None:
    channels, pixels = len(forth), x.shape[1] * x.shape[2]
    for first in range(start * channels, stop * channels, channels):
        given, own = spaced(row(x, first), offsets), spaced(row(result, first), offsets)
        mixed(pixels, own, (forth, given))
        for plane in range(first, first + channels):
            _one_plane(
                row(result, plane), row(result, plane), plane, plans, rule, row(store), scratch
            )
        mixed_onto(pixels, own, (back, own, given))


@summing_helper
def _pulled_back(band: Any, grads: Any, area: int, limit: Any, garrote: bool) -> Any:
    """Takes `grads` back through the thresholding, and returns the gradient of the limit."""
    total = zero = np.float32(0)
    for j in range(area):
        value, incoming = band[j], grads[j]
        beyond, share = abs(value) > limit, limit / value if garrote else zero
        signed = (
            share * incoming + share * incoming if garrote else -incoming if value < 0 else incoming
        )
        grads[j] = -incoming * share * share if beyond else incoming
        total += signed if beyond else zero
    return total


_added = lanewise(lambda onto, x, slope: [onto + slope * x])


@bare_kernel
def _gradients(
    start: int,
    stop: int,
    grad: np.ndarray,
    to_x: np.ndarray,
    to_threshold: np.ndarray,
    to_noise: np.ndarray,
    x: np.ndarray,
    plans: Any,
    rule: Rule,
    stores: np.ndarray,
    *scratch: Any,
) -> None:
    for plane in range(start, stop):
        # Analysing the plane again is cheaper than keeping its coefficients from the forward pass.
        for which in range(2):
            _down(row(grad if which else x, plane), row(stores, which), plans[which], scratch)
        for index in range(3 * len(plans[0].banks)):
            bank, noise = plans[0].banks[index // 3], row(rule.noises, plane)[index]
            area = bank.band_height * bank.band_width
            place = bank.place + (1 + index % 3) * area
            band, grads = row(stores, 0, place), row(stores, 1, place)
            signal = _signal(band, area, noise, rule)
            limit = x.dtype.type(row(rule.thresholds, plane)[index] / np.sqrt(signal))
            to_limit = _pulled_back(band, grads, area, limit, rule.garrote)
            row(to_threshold, plane)[index] = to_limit / np.sqrt(signal)
            if not rule.bayes or signal <= rule.least:
                continue
            to_signal, floored = -0.5 * to_limit * limit / signal, signal <= noise * 1e-6
            row(to_noise, plane)[index] = to_signal * 1e-6 if floored else -to_signal
            _added(0 if floored else area, (grads,), (grads, band, 2 * to_signal / area))
        _up(row(stores, 1), plans[0], scratch, row(to_x, plane))
