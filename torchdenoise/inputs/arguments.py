"""Checks of arguments, whose errors name the argument, its value and what would work."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Numbers = float | list[Any] | tuple[Any, ...] | np.ndarray | Tensor


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    listed = list(options)
    if len(listed) > 20:
        listed = difflib.get_close_matches(str(value).lower(), listed, 5, cutoff=0)
    such_as = "a name such as" if len(listed) < len(options) else "one of"
    raise ValueError(f"{name} must be {such_as} {', '.join(map(repr, listed))}; got {value!r}")


def integer(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer of {least} or more; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be an integer of {least} or more; got {value!r}")
    return int(value)


def odd(name: str, value: Any, least: int = 1) -> int:
    size = integer(name, value, least)
    if size % 2 == 0:
        raise ValueError(f"{name} must be odd, such as {size + 1}, to have a centre; got {value!r}")
    return size


def number(name: str, value: Any, *, zero: bool = True) -> float:
    """A finite number that is positive or, if `zero`, not negative."""
    wanted = (
        f"{name} must be a finite number {'of 0 or more' if zero else 'above 0'}; got {value!r}"
    )
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(wanted)
    if not (0 <= float(value) < math.inf) or (value == 0 and not zero):
        raise ValueError(wanted)
    return float(value)


def numbers(name: str, value: Any, *, zero: bool = True, signed: bool = False) -> Tensor:
    """A float64 CPU copy of a number, list, array or tensor, each entry checked as by `number`."""
    wanted = f"{name} must be a number, or a list, array or tensor of real numbers; got {value!r}"
    try:
        array = value.detach().cpu() if isinstance(value, Tensor) else torch.tensor(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(wanted) from None
    if array.dtype == torch.bool or array.is_complex() or not array.numel():
        raise TypeError(wanted)
    array = array.to(torch.float64, copy=True)
    if not array.isfinite().all():
        raise ValueError(f"{name} must be finite; got {value!r}")
    if not signed:
        number(name, float(array.min()), zero=zero)
    return array
