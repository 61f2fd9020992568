"""Small tables, such as taps and indices, copied to each device once."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dispatch import is_eager

# A captured CUDA graph reads a table by its address, so that table must outlive the cache.
_captured: dict[int, Tensor] = {}


def table(like: Tensor, make: Callable[..., np.ndarray], *key: Any) -> Tensor:
    """Return `make(*key)` as a cached tensor on the device of `like`. Do not modify it.

    Floating-point values get the dtype of `like`; indices stay integers.
    """
    if torch.jit.is_tracing():  # Then sizes are tensors.
        key = tuple([int(item) if isinstance(item, Tensor) else item for item in key])
    if not is_eager(like):
        return _build(like.dtype, like.device, make, *key)
    cached = _build_cached(like.dtype, like.device, make, *key)
    if type(cached) is not Tensor:  # It is a fake tensor, which must not stay in the cache.
        _build_cached.cache_clear()
    elif cached.is_cuda and torch.cuda.is_current_stream_capturing():
        _captured[id(cached)] = cached
    return cached


def index_table(
    like: Tensor, rule: Callable[..., Any], start: int, count: int, *key: Any
) -> Tensor:
    """Return the `table` of `rule(positions, *key)`, for `count` positions from `start`.

    `rule` must take an array or a tensor. A graph computes it, as its sizes may not be numbers.
    """
    if is_eager(like):
        return table(like, _at_positions, rule, start, count, *key)
    # A file may store the indices, so they are given few bits.
    return rule(torch.arange(count, device=like.device) + start, *key).int()


def _at_positions(rule: Callable[..., Any], start: int, count: int, *key: Any) -> np.ndarray:
    return rule(np.arange(start, start + count), *key)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Return nested tuples of floats as a cached `table`."""
    return table(like, _floats, values)


def _floats(values: tuple[Any, ...]) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _build(dtype: torch.dtype, device: torch.device, make: Callable[..., Any], *key: Any) -> Tensor:
    # Older exporters drop the result of `from_numpy`. Under Dynamo the array is already a tensor.
    convert = torch.as_tensor if torch.compiler.is_dynamo_compiling() else torch.tensor
    values = convert(make(*key), device="cpu")  # The default device may have no float64.
    return values.to(device, dtype if values.is_floating_point() else None)


@lru_cache(maxsize=512)
def _build_cached(*arguments: Any) -> Tensor:
    with torch.inference_mode(False):  # A later call may want gradients.
        return _build(*arguments)
