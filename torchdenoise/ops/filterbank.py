"""A separable filter bank and its adjoint. Each is the other's backward pass."""

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import Gradients, never, on_cpu, on_export, primitive
from ..backend.tables import table
from . import exported, shifted_sums
from .borders import crop_to, extend, fold
from .convolution import convolve
from .geometry import FilterBank, Taps

_MAX_JOINT_TAPS = 64  # Up to this size, one joint convolution is faster than separable passes.


def _has_planes(x: Tensor, bank: FilterBank) -> bool:
    return len(bank.size) > 1


def _analyse_backward(x: None, bank: FilterBank, low: Tensor, high: Tensor) -> Gradients:
    return [synthesise(low, high if high.numel() else None, bank)]


@primitive(when=_has_planes, backward=_analyse_backward, linear=True)
@on_export(exported.analyse, when=_has_planes)
def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """Filter `(..., H, W)` into a low band `(..., h, w)` and the rest, `(..., F² − 1, h, w)`."""
    bands, axis = stacked_analysis(x, bank), -1 - len(bank.size)
    return bands.select(axis, 0), bands.narrow(axis, 1, bands.shape[axis] - 1)


@primitive(
    when=lambda low, high, bank: len(bank.size) > 1,
    backward=lambda low, high, bank, grad: analyse(grad, bank),
    linear=True,
)
def synthesise(low: Tensor, high: Tensor | None, bank: FilterBank) -> Tensor:
    """Apply the adjoint of `analyse`. With reconstruction filters in `bank` it is the inverse.

    `high` is None for a bank of one filter.
    """
    axis = -1 - len(bank.size)
    bands = low.reshape(*low.shape[: axis + 1], 1, *low.shape[axis + 1 :])
    return stacked_synthesis(bands if high is None else torch.cat([bands, high], axis), bank)


def _stacked_analysis_backward(x: None, bank: FilterBank, grad: Tensor) -> Gradients:
    return [stacked_synthesis(grad, bank)]


@primitive(when=never, backward=_stacked_analysis_backward, linear=True)
@on_export(exported.stacked_analysis, when=_has_planes)
def stacked_analysis(x: Tensor, bank: FilterBank) -> Tensor:
    """Like `analyse`, but return all bands as one `(..., F², h, w)` tensor."""
    dims = len(bank.size)
    bands = _filter(extend(x, bank.margins(), bank.border), bank)
    shape = *x.shape[:-dims], len(bank.taps) ** dims, *bands.shape[-dims:]
    return crop_to(bands.reshape(shape), bank.band_size)


@primitive(when=never, backward=lambda x, bank, grad: [stacked_analysis(grad, bank)], linear=True)
@on_export(exported.stacked_synthesis, when=_has_planes)
def stacked_synthesis(bands: Tensor, bank: FilterBank) -> Tensor:
    dims, margins, x = len(bank.size), bank.margins(), _filter_adjoint(bands, bank)
    x = x.reshape(*bands.shape[: -1 - dims], *x.shape[-dims:])
    sides = zip(margins, bank.size, x.shape[-dims:], strict=True)
    padding = tuple([(0, before + size + after - side) for (before, after), size, side in sides])
    if any([after for _, after in padding]):
        x = extend(x, padding, "zero")
    return fold(x, margins, bank.border)


@on_cpu(shifted_sums.analysis)
def _filter(x: Tensor, bank: FilterBank) -> Tensor:
    for axes in _passes(bank):
        x = _convolve_axes(x.reshape(-1, 1, *x.shape[-len(bank.size) :]), bank, axes, False)
    return x


@on_cpu(shifted_sums.synthesis)
def _filter_adjoint(bands: Tensor, bank: FilterBank) -> Tensor:
    for axes in _passes(bank)[::-1]:
        groups = bands.reshape(-1, len(bank.taps) ** len(axes), *bands.shape[-len(bank.size) :])
        bands = _convolve_axes(groups, bank, axes, True)
    return bands


def _passes(bank: FilterBank) -> list[tuple[int, ...]]:
    """Return the axes that each convolution of the analysis filters."""
    axes = tuple(range(len(bank.size)))
    joint = len(bank.taps[0]) ** len(axes) <= _MAX_JOINT_TAPS
    return [axes] if joint else [(axis,) for axis in axes[::-1]]


def _convolve_axes(x: Tensor, bank: FilterBank, axes: tuple[int, ...], transposed: bool) -> Tensor:
    dims = len(bank.size)
    stride = [bank.stride if axis in axes else 1 for axis in range(dims)]
    weights = table(x, _weights, bank.taps, axes, dims)
    return convolve(x, weights, stride=stride, dilation=bank.dilation, transposed=transposed)


def _weights(taps: Taps, axes: tuple[int, ...], dims: int) -> np.ndarray:
    """Return the outer products of the filters along `axes`, as convolution weights."""
    weights = np.ones((1, 1) + (1,) * dims)
    for axis in axes:
        shape = [len(taps[0]) if dim == axis else 1 for dim in range(dims)]
        filters = np.array(taps, dtype=np.float64).reshape(len(taps), 1, 1, *shape)
        weights = filters * weights
        weights = weights.reshape(-1, *weights.shape[2:])
    return weights
