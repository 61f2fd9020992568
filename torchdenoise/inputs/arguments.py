"""Argument validation. Each error names the argument, its value and the accepted values."""

import difflib
import math
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Numbers = float | list[Any] | tuple[Any, ...] | np.ndarray | Tensor

# These limits are far above real use. A larger value is a mistake that costs hours or all memory.
MAX_WINDOW = 255
MAX_WINDOW_SAMPLES = 2**16  # For methods that visit every window sample at every pixel.
MAX_LEVELS = 32
MAX_PSF_SIZE = 4096
MAX_BLUR_SIZE = 1025  # For generated PSFs. It is lower, as a given array may be mostly padding.


def short_repr(value: Any) -> str:
    """Format a value for an error message, in one short line."""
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
    raise ValueError(
        f"{name} must be {such_as} {', '.join(map(repr, listed))}; got {short_repr(value)}"
    )


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if is_integer and minimum <= value and (maximum is None or value <= maximum):
        return int(value)
    expected = f"of {minimum} or more" if maximum is None else f"from {minimum} to {maximum}"
    error = ValueError if is_integer else TypeError
    raise error(f"{name} must be an integer {expected}; got {short_repr(value)}")


def odd(name: str, value: Any, minimum: int = 1, maximum: int = MAX_WINDOW) -> int:
    size = integer(name, value, minimum, maximum)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, such as {size + 1}, to have a centre; got {size}")
    return size


def limit_product(what: str, factors: Sequence[int], maximum: int) -> None:
    """Reject sizes that are valid one by one, but whose product would cost hours or all memory."""
    if math.prod(factors) > maximum:
        raise ValueError(f"{what} must be at most {maximum:,}; got {' × '.join(map(str, factors))}")


def number(name: str, value: Any, *, zero: bool = True, maximum: float = math.inf) -> float:
    """Check that `value` is a finite positive number. If `zero` is true, 0 is accepted too."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if is_real and 0 <= value < math.inf and value <= maximum and (zero or value != 0):
        return float(value)
    expected = "of 0 or more" if zero else "above 0"
    expected += f", and at most {maximum:g}" if maximum < math.inf else ""
    error = ValueError if is_real else TypeError
    raise error(f"{name} must be a finite number {expected}; got {short_repr(value)}")


def numbers(name: str, value: Any, *, zero: bool = True, signed: bool = False) -> Tensor:
    """Copy a number, list, array or tensor to float64 on the CPU, checking entries like `number`.

    A meta tensor has no values to check, and stays on the meta device.
    """
    try:
        given = value.detach() if isinstance(value, Tensor) else torch.from_numpy(_native(value))
    except (TypeError, ValueError, RuntimeError):
        given = None
    if given is None or given.dtype == torch.bool or given.is_complex() or not given.numel():
        raise TypeError(
            f"{name} must be a number, or a list, array or tensor of real numbers; "
            f"got {short_repr(value)}"
        )
    if given.is_meta:
        return given.double()
    given = given.cpu().to(torch.float64, copy=True)
    if not given.isfinite().all():
        raise ValueError(f"{name} must be finite; got {short_repr(value)}")
    if not signed:
        number(name, float(given.min()), zero=zero)
    return given


def _native(value: Any) -> np.ndarray:
    array = np.array(value)
    return array.astype(array.dtype.newbyteorder("=").str)


def to_default_dtype(values: Tensor) -> Tensor:
    """Convert checked values to the default dtype and device, as for a new module's tensors."""
    device = values.device if values.is_meta else torch.empty(()).device
    return values.to(device, torch.get_default_dtype())


def checked_dims(spatial_dims: Any) -> int:
    return integer("spatial_dims", spatial_dims, 2, 3)


def require_2d(spatial_dims: Any, method: str, reason: str) -> int:
    """Reject `spatial_dims=3` for a method that is defined only in two dimensions."""
    if checked_dims(spatial_dims) == 3:
        raise ValueError(f"{method} cannot take spatial_dims=3: it is two-dimensional, as {reason}")
    return 2


def for_each_axis(name: str, value: Any, dims: int, check: Callable[[str, Any], Any]) -> Any:
    """Check a single value for all spatial axes, or a sequence with one value per axis."""
    if not isinstance(value, (list, tuple)):
        return check(name, value)
    if len(value) != dims:
        raise ValueError(
            f"{name} must be one number, or {dims} for the axes; got {short_repr(value)}"
        )
    return tuple([check(name, side) for side in value])
