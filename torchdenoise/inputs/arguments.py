"""Checks of arguments, whose errors name the argument, its value and what would work."""

import difflib
import math
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Numbers = float | list[Any] | tuple[Any, ...] | np.ndarray | Tensor

# Well above real use. Past them lies a slip, which would cost hours or all memory.
WIDEST_WINDOW = 255
MOST_WINDOW_SAMPLES = 2**16  # For a method that visits each of them, at each pixel.
MOST_LEVELS = 32
WIDEST_PSF = 4096
WIDEST_BLUR = 1025  # For the shapes that are made here, which unlike an array are not padding.


def brief(value: Any) -> str:
    """A value as an error shows it: within one line."""
    if isinstance(value, np.ndarray | Tensor) and math.prod(value.shape) > 4:
        return f"{value.dtype} values of shape {tuple(value.shape)}"
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    listed = list(options)
    if len(listed) > 20:
        listed = difflib.get_close_matches(str(value).lower(), listed, 5, cutoff=0)
    such_as = "a name such as" if len(listed) < len(options) else "one of"
    raise ValueError(f"{name} must be {such_as} {', '.join(map(repr, listed))}; got {brief(value)}")


def integer(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and least <= value and (most is None or value <= most):
        return int(value)
    wanted = f"of {least} or more" if most is None else f"from {least} to {most}"
    error = ValueError if is_integer else TypeError
    raise error(f"{name} must be an integer {wanted}; got {brief(value)}")


def odd(name: str, value: Any, least: int = 1, most: int = WIDEST_WINDOW) -> int:
    size = integer(name, value, least, most)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, such as {size + 1}, to have a centre; got {size}")
    return size


def limit_product(what: str, factors: Sequence[int], most: int) -> None:
    """Refuse sizes that are each within their limit, but together take hours or all memory."""
    if math.prod(factors) > most:
        raise ValueError(f"{what} must be at most {most:,}; got {' × '.join(map(str, factors))}")


def number(name: str, value: Any, *, zero: bool = True, most: float = math.inf) -> float:
    """A finite number that is positive or, if `zero`, not negative."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and 0 <= value < math.inf and value <= most and (zero or value != 0):
        return float(value)
    wanted = "of 0 or more" if zero else "above 0"
    wanted += f", and at most {most:g}" if most < math.inf else ""
    error = ValueError if is_real else TypeError
    raise error(f"{name} must be a finite number {wanted}; got {brief(value)}")


def numbers(name: str, value: Any, *, zero: bool = True, signed: bool = False) -> Tensor:
    """A float64 CPU copy of a number, list, array or tensor, each entry checked as by `number`.

    A meta tensor has no values to check, and stays one.
    """
    try:
        given = value.detach() if isinstance(value, Tensor) else torch.from_numpy(_native(value))
    except (TypeError, ValueError, RuntimeError):
        given = None
    if given is None or given.dtype == torch.bool or given.is_complex() or not given.numel():
        raise TypeError(
            f"{name} must be a number, or a list, array or tensor of real numbers; "
            f"got {brief(value)}"
        )
    if given.is_meta:
        return given.double()
    given = given.cpu().to(torch.float64, copy=True)
    if not given.isfinite().all():
        raise ValueError(f"{name} must be finite; got {brief(value)}")
    if not signed:
        number(name, float(given.min()), zero=zero)
    return given


def _native(value: Any) -> np.ndarray:
    array = np.array(value)
    return array.astype(array.dtype.newbyteorder("=").str)


def as_stored(values: Tensor) -> Tensor:
    """Checked values in the dtype and on the device that a new module's tensors get."""
    device = values.device if values.is_meta else torch.empty(()).device
    return values.to(device, torch.get_default_dtype())


def checked_dims(spatial_dims: Any) -> int:
    return integer("spatial_dims", spatial_dims, 2, 3)


def only_planes(spatial_dims: Any, method: str, reason: str) -> int:
    """Refuse three axes for a method that is two-dimensional by its definition."""
    if checked_dims(spatial_dims) == 3:
        raise ValueError(f"{method} cannot take spatial_dims=3: it is two-dimensional, as {reason}")
    return 2


def for_each_axis(name: str, value: Any, dims: int, check: Callable[[str, Any], Any]) -> Any:
    """One checked value for all spatial axes, or a tuple with one for each."""
    if not isinstance(value, (list, tuple)):
        return check(name, value)
    if len(value) != dims:
        raise ValueError(f"{name} must be one number, or {dims} for the axes; got {brief(value)}")
    return tuple([check(name, side) for side in value])
