"""Small tables, such as taps and indices, copied to each device once."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dispatch import is_eager


def table(like: Tensor, make: Callable[..., np.ndarray], *key: Any) -> Tensor:
    """Return `make(*key)` as a cached tensor on the device of `like`. Do not modify it.

    Floating-point values get the dtype of `like`; indices stay integers.
    """
    if not is_eager(like):
        return _build(like.dtype, like.device, make, *key)
    cached = _build_cached(like.dtype, like.device, make, *key)
    if type(cached) is not Tensor:  # It is a fake tensor, which must not stay in the cache.
        _build_cached.cache_clear()
    return cached


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Return nested tuples of floats as a cached `table`."""
    return table(like, _floats, values)


def _floats(values: tuple[Any, ...]) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _build(dtype: torch.dtype, device: torch.device, make: Callable[..., Any], *key: Any) -> Tensor:
    # Older exporters drop the result of `from_numpy`. Under Dynamo the array is already a tensor.
    convert = torch.as_tensor if torch.compiler.is_dynamo_compiling() else torch.tensor
    values = convert(make(*key))
    return values.to(device, dtype if values.is_floating_point() else None)


@lru_cache(maxsize=512)
def _build_cached(*arguments: Any) -> Tensor:
    with torch.inference_mode(False):  # A later call may want gradients.
        return _build(*arguments)
