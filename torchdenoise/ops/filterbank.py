"""A separable filter bank and its adjoint. Each is the other's backward pass."""

import numpy as np
import torch
from torch import Tensor

from ..backend.seam import Gradients, is_plain_cpu, never, primitive
from ..backend.tables import table
from .borders import corner, extend, fold
from .convolution import convolve
from .geometry import FilterBank, Taps

_MOST_JOINT_TAPS = 64  # Up to here, one pass over all axes beats the fewer products of several.


def _spread(x: None, bank: FilterBank, low: Tensor, high: Tensor) -> Gradients:
    return [synthesise(low, high if high.numel() else None, bank)]


@primitive(when=lambda x, bank: len(bank.size) == 2, backward=_spread, linear=True)
def analyse(x: Tensor, bank: FilterBank) -> tuple[Tensor, Tensor]:
    """Filter `(..., H, W)` into a low band `(..., h, w)` and the rest, `(..., F² − 1, h, w)`."""
    bands, axis = stacked_analysis(x, bank), -1 - len(bank.size)
    return bands.select(axis, 0), bands.narrow(axis, 1, bands.shape[axis] - 1)


@primitive(
    when=lambda low, high, bank: len(bank.size) == 2,
    backward=lambda low, high, bank, grad: analyse(grad, bank),
    linear=True,
)
def synthesise(low: Tensor, high: Tensor | None, bank: FilterBank) -> Tensor:
    """The adjoint of `analyse`. With reconstruction filters in `bank` it is the inverse.

    `high` is None for a bank of one filter.
    """
    axis = -1 - len(bank.size)
    bands = low.unsqueeze(axis)
    return stacked_synthesis(bands if high is None else torch.cat([bands, high], axis), bank)


def _spread_stacked(x: None, bank: FilterBank, grad: Tensor) -> Gradients:
    return [stacked_synthesis(grad, bank)]


@primitive(when=never, backward=_spread_stacked, linear=True)
def stacked_analysis(x: Tensor, bank: FilterBank) -> Tensor:
    """All bands as one `(..., F², h, w)` tensor."""
    dims = len(bank.size)
    bands = extend(x, bank.margins(), bank.border)
    for axes in _passes(bank, bands):
        planes = bands.reshape(-1, 1, *bands.shape[-dims:])
        bands = _convolved(planes, bank, axes, False)
    shape = *x.shape[:-dims], len(bank.taps) ** dims, *bands.shape[-dims:]
    return corner(bands.reshape(shape), bank.band_size)


@primitive(when=never, backward=lambda x, bank, grad: [stacked_analysis(grad, bank)], linear=True)
def stacked_synthesis(bands: Tensor, bank: FilterBank) -> Tensor:
    dims, margins, x = len(bank.size), bank.margins(), bands
    for axes in _passes(bank, bands)[::-1]:
        groups = x.reshape(-1, len(bank.taps) ** len(axes), *x.shape[-dims:])
        x = _convolved(groups, bank, axes, True)
    x = x.reshape(*bands.shape[: -1 - dims], *x.shape[-dims:])
    sides = zip(margins, bank.size, x.shape[-dims:], strict=True)
    unread = tuple([(0, before + size + after - side) for (before, after), size, side in sides])
    if any([after for _, after in unread]):
        x = extend(x, unread, "zero")
    return fold(x, margins, bank.border)


def _passes(bank: FilterBank, x: Tensor) -> list[tuple[int, ...]]:
    """The axes that each convolution of the analysis filters."""
    axes = tuple(range(len(bank.size)))
    joint = len(bank.taps[0]) ** len(axes) <= _MOST_JOINT_TAPS and not is_plain_cpu(x)
    return [axes] if joint else [(axis,) for axis in axes[::-1]]


def _convolved(x: Tensor, bank: FilterBank, axes: tuple[int, ...], transposed: bool) -> Tensor:
    if is_plain_cpu(x):
        return _summed(x, bank, 2 + axes[0], transposed)
    dims = len(bank.size)
    stride = [bank.stride if axis in axes else 1 for axis in range(dims)]
    weights = table(x, _weights, bank.taps, axes, dims)
    return convolve(x, weights, stride=stride, dilation=bank.dilation, transposed=transposed)


def _summed(x: Tensor, bank: FilterBank, dim: int, transposed: bool) -> Tensor:
    """The same as a sum of shifted slices, as a CPU is slow to convolve a single channel."""
    stride, offsets = bank.stride, range(0, len(bank.taps[0]) * bank.dilation, bank.dilation)
    shape, spare = list(x.shape), offsets[-1] // stride
    count = shape[dim] if transposed else (shape[dim] - offsets[-1] - 1) // stride + 1
    shape[1], shape[dim] = (1, count + spare) if transposed else (len(bank.taps), count)
    # The signal's even and odd samples are kept apart, so that each slice is dense.
    if transposed:
        bands, phases = x, [x.new_zeros(shape) for _ in range(stride)]
    else:
        each = ((slice(None),) * dim + (slice(start, None, stride),) for start in range(stride))
        bands, phases = x.new_zeros(shape), [x[index].contiguous() for index in each]
    for band, taps in zip(bands.split(1, 1), bank.taps, strict=True):
        for offset, tap in zip(offsets, taps, strict=True):
            shifted = phases[offset % stride].narrow(dim, offset // stride, count)
            target, source = (shifted, band) if transposed else (band, shifted)
            target.add_(source, alpha=tap)
    if not transposed:
        return bands
    signal = phases[0] if stride == 1 else torch.stack(phases, dim + 1).flatten(dim, dim + 1)
    return signal.narrow(dim, 0, (count - 1) * stride + offsets[-1] + 1)


def _weights(taps: Taps, axes: tuple[int, ...], dims: int) -> np.ndarray:
    """The outer products of the filters along `axes`, as a convolution's weights."""
    weights = np.ones((1, 1) + (1,) * dims)
    for axis in axes:
        shape = [len(taps[0]) if own == axis else 1 for own in range(dims)]
        along = np.array(taps, dtype=np.float64).reshape(len(taps), 1, 1, *shape)
        weights = along * weights
        weights = weights.reshape(-1, *weights.shape[2:])
    return weights
