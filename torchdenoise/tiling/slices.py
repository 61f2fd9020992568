"""Running what works on planes over the slices of volumes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ..backend.dispatch import is_eager

_GROUP_SIZE = {"cpu": 2**20}  # Values at a time. Other devices want more.


def by_slice(function: Callable[..., Any], x: Tensor, *others: Any) -> Any:
    """`function(x, *others)` for `(N, C, H, W)` images, or for each slice of `(N, C, D, H, W)`.

    In `others` and the result, each tensor has the slices as its third axis, and may be a field of
    a named tuple.
    """
    if x.ndim == 4:
        return function(x, *others)
    count, depth = x.shape[0], x.shape[2]

    def run(part: slice) -> Any:
        fold = partial(_folded, part, count, min(part.stop, depth) - part.start)
        result = function(*[map_tensors(fold, value) for value in (x, *others)])
        return map_tensors(lambda v: v.unflatten(0, (count, -1)).transpose(1, 2), result)

    most = _GROUP_SIZE.get(x.device.type, 2**24)
    if not is_eager(x) or x.numel() <= most:
        return run(slice(0, depth))
    step, whole = max(1, most * depth // x.numel()), None
    for start in range(0, depth, step):
        piece = run(part := slice(start, start + step))
        if whole is None:
            whole = map_tensors(lambda v: v.new_empty(*v.shape[:2], depth, *v.shape[3:]), piece)
        map_tensors(partial(_put, part), whole, piece)
    return whole


def map_tensors(function: Callable[..., Any], value: Any, *alike: Any) -> Any:
    """`function` of a tensor, or of each tensor in a named tuple. Anything else stays."""
    if isinstance(value, tuple):
        return type(value)(
            *[map_tensors(function, *each) for each in zip(value, *alike, strict=True)]
        )
    return function(value, *alike) if isinstance(value, Tensor) else value


def of_slices(part: slice, values: Tensor) -> Tensor:
    return values if values.shape[2] == 1 else values[:, :, part]


def _folded(part: slice, count: int, depth: int, values: Tensor) -> Tensor:
    values = of_slices(part, values).transpose(1, 2)
    return values.expand(count, depth, *values.shape[2:]).flatten(0, 1)


def _put(part: slice, whole: Tensor, piece: Tensor) -> None:
    whole[:, :, part] = piece


def middle_slice(x: Tensor) -> Tensor:
    """Of `(N, C, D, H, W)` volumes; `(N, C, H, W)` images are unchanged."""
    return x if x.ndim == 4 else x[:, :, x.shape[2] // 2]
