"""Applying two-dimensional functions to each slice of a volume."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ..backend.dispatch import is_eager

_GROUP_SIZE = {"cpu": 2**20}  # Values per call. Other devices need larger groups.


def by_slice(function: Callable[..., Any], x: Tensor, *others: Any) -> Any:
    """Call `function(x, *others)` on `(N, C, H, W)` images or on each slice of `(N, C, D, H, W)`.

    In `others` and the result, each tensor has the slices as its third axis, and may be a field of
    a named tuple.
    """
    if x.ndim == 4:
        return function(x, *others)
    count, depth = x.shape[0], x.shape[2]

    def run(part: slice) -> Any:
        fold = partial(_slices_to_batch, part, count, min(part.stop, depth) - part.start)
        result = function(*[map_tensors(fold, value) for value in (x, *others)])
        return map_tensors(lambda v: v.unflatten(0, (count, -1)).transpose(1, 2), result)

    max_size = _GROUP_SIZE.get(x.device.type, 2**24)
    if not is_eager(x) or x.numel() <= max_size:
        return run(slice(0, depth))
    step, whole = max(1, max_size * depth // x.numel()), None
    for start in range(0, depth, step):
        piece = run(part := slice(start, start + step))
        if whole is None:
            whole = map_tensors(lambda v: v.new_empty(*v.shape[:2], depth, *v.shape[3:]), piece)
        map_tensors(partial(_write_slices, part), whole, piece)
    return whole


def map_tensors(function: Callable[..., Any], value: Any, *others: Any) -> Any:
    """Apply `function` to a tensor, or to each tensor in a named tuple. Other values are kept."""
    if isinstance(value, tuple):
        fields = zip(value, *others, strict=True)
        return type(value)(*[map_tensors(function, *field) for field in fields])
    return function(value, *others) if isinstance(value, Tensor) else value


def select_slices(part: slice, values: Tensor) -> Tensor:
    return values if values.shape[2] == 1 else values[:, :, part]


def _slices_to_batch(part: slice, count: int, depth: int, values: Tensor) -> Tensor:
    values = select_slices(part, values).transpose(1, 2)
    return values.expand(count, depth, *values.shape[2:]).flatten(0, 1)


def _write_slices(part: slice, whole: Tensor, piece: Tensor) -> None:
    whole[:, :, part] = piece


def middle_slice(x: Tensor) -> Tensor:
    """Return the middle slice of `(N, C, D, H, W)` volumes. `(N, C, H, W)` images are unchanged."""
    return x if x.ndim == 4 else x[:, :, x.shape[2] // 2]
