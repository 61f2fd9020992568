"""Bringing an image and its noise level into the range in which their powers fit a float.

The methods use up to fourth powers of the noise, so float32 images in physical units, such as 1e-19
or 1e21, would underflow or overflow. Each is divided by a power of two, its unit, which is exact.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.dispatch import can_read_values, on_export
from ..backend.records import with_fields
from ..inputs.images import as_float, is_integer, none_if_empty
from ..ops.axes import add_spatial_axes, spatial_axes
from ..ops.magnitudes import two_largest_magnitudes
from .profile import NoiseProfile

Noise = Tensor | NoiseProfile | None

_MIN_EXPONENT, _MAX_EXPONENT = -10, 20  # Of the largest magnitude, for an image to stay as it is.
_FILL_RATIO = 2.0**30  # Beside a value so much larger, all others are lost in rounding.


class Rescaled(NamedTuple):
    """Images and their noise, divided by `unit`: `(N, C or 1, 1, 1)`, or None if that is all 1."""

    x: Tensor
    noise: Noise
    unit: Tensor | None = None


def to_working_range(
    x: Tensor, noise: Noise = None, independent: bool = False, may_be_nan: bool = True
) -> Rescaled:
    """Rescale `(N, C, ...)` images. Three channels share a unit, unless they are `independent`.

    Without `may_be_nan`, a GPU saves a pass, and leaves an image that holds NaN as it is.
    """
    if _is_bounded(x):
        return Rescaled(x, noise)
    is_shared = x.shape[1] == 3 and (not independent or getattr(noise, "opponent", False))
    axes = [1] * is_shared + spatial_axes(x)
    if can_read_values(x):
        values = add_spatial_axes(_two_largest(x)[..., 0], x.ndim - 2)
    else:
        values = as_float(x.detach())
        values = values.abs().nan_to_num(0, 0, 0) if may_be_nan else values
    largest = torch.linalg.vector_norm(values, math.inf, axes, keepdim=True)
    if (level := _largest_level(noise, x.ndim - 2)) is not None:
        is_by_channel = is_shared and level.shape[1] > 1
        largest = largest.maximum(level.amax(1, keepdim=True) if is_by_channel else level)
    exponent = largest.log2().floor()
    excess = exponent - exponent.clamp(_MIN_EXPONENT, _MAX_EXPONENT)
    unit = _finite_or_zero(excess).exp2()  # An image of zeros has no exponent.
    if can_read_values(unit) and (unit == 1).all():
        return Rescaled(x, noise)
    return Rescaled(divided(x, unit), divided(noise, unit), unit)


@on_export(lambda x: torch.where(x.abs() < math.inf, x, 0))  # It is shorter in ONNX.
def _finite_or_zero(x: Tensor) -> Tensor:
    return x.nan_to_num(0, 0, 0)


def is_ordinary(x: Tensor, noise: Noise) -> bool:
    """Return quickly whether there is known to be nothing to rescale, and no fill value."""
    if _is_bounded(x):
        return True
    level = noise.scales if isinstance(noise, NoiseProfile) else noise
    if not can_read_values(x) or (level is not None and not can_read_values(level)):
        return False
    low, high = 2.0**_MIN_EXPONENT, 2.0**_MAX_EXPONENT
    if not all(size == 0 or low <= size <= high for size in _two_largest(x).flatten().tolist()):
        return False
    return level is None or (level if level.numel() == 1 else level.max()).item() <= high


def _largest_level(noise: Noise, dims: int) -> Tensor | None:
    """The largest σ of each channel, with an axis of size 1 for each spatial one."""
    if (level := noise.scales if isinstance(noise, NoiseProfile) else noise) is None:
        return None
    is_uniform = math.prod(level.shape[2:]) == 1
    return (
        level.detach() if is_uniform else add_spatial_axes(level.detach().flatten(2).amax(2), dims)
    )


def _is_bounded(x: Tensor) -> bool:
    return is_integer(x) or x.dtype == torch.float16 or x.numel() == 0


def _two_largest(x: Tensor) -> Tensor:
    """`(N, C, 2)` from `(N, C, ...)`."""
    x = x.detach()
    values = torch.view_as_real(x.resolve_conj()) if x.is_complex() else as_float(x)
    return two_largest_magnitudes(values.flatten(2))


def find_fill_values(x: Tensor, noise: Noise = None) -> Tensor | None:
    """Mask the values of `(N, C, ...)` images that dwarf all others, such as netCDF's 9.97e36.

    They must dwarf the `noise` too. This reads the values, and returns None if it finds none.
    """
    if _is_bounded(x) or x.is_complex():
        return None
    rest, mask, level = x.detach(), None, _largest_level(noise, x.ndim - 2)
    while True:
        first, second = (add_spatial_axes(v, x.ndim - 2) for v in _two_largest(rest).unbind(-1))
        others = second if level is None else second.maximum(level)
        if not (has_fill := (second > 0) & (first / _FILL_RATIO > others)).any():
            return mask
        found = has_fill & (rest.abs() == first)
        rest, mask = rest.masked_fill(found, 0), found if mask is None else mask | found


def find_beyond_range(x: Tensor) -> Tensor | None:
    """Mask what must be a fill value in part of an image, which is in the unit of the whole."""
    if _is_bounded(x) or x.is_complex():
        return None
    return none_if_empty(x.abs() > _FILL_RATIO * 2.0**_MAX_EXPONENT)


def divided(values: Any, unit: Tensor | None) -> Any:
    """Convert images or their `Noise` to the working range."""
    return _converted(values, unit, torch.div)


def multiplied(values: Any, unit: Tensor | None) -> Any:
    """Convert images or their `Noise` back to the user's units."""
    return _converted(values, unit, torch.mul)


def _converted(values: Any, unit: Tensor | None, operation: Callable[..., Tensor]) -> Any:
    if values is None or unit is None:
        return values

    def convert(part: Tensor) -> Tensor:
        aligned = unit.reshape(*unit.shape[:2], *[1] * (part.ndim - 2))
        return operation(part, aligned).to(part.dtype)

    if not isinstance(values, NoiseProfile):
        return convert(values)
    clipping = None if values.clipping is None else convert(values.clipping)
    ends = {"darkest": convert(values.darkest), "brightest": convert(values.brightest)}
    return with_fields(values, scales=convert(values.scales), clipping=clipping, **ends)
