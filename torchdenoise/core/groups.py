"""Working through a batch a few images at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..backend.seam import is_untransformed

# Values in a group: bounds the temporaries, and keeps them small enough for malloc to reuse.
_GROUP_SIZE = 2**22


def in_groups(
    function: Callable[..., Tensor],
    x: Tensor,
    *others: Any,
    most: int | None = None,
    singly: bool = False,
) -> Tensor:
    """`function(x, *others)`, which keeps the shape of `x` and treats each image on its own.

    On the CPU a batch of over `most` values is split, and with it whatever in `others` has an
    entry for each image. `singly` splits it into single images, on any device.
    """
    most = min(most or _GROUP_SIZE, _GROUP_SIZE)
    if not singly and not (x.is_cpu and is_untransformed(x) and x.numel() > most):
        return function(x, *others)
    count = len(x) if singly else min(len(x), -(-x.numel() // most))
    if count == 1:
        return function(x, *others)
    size = -(-len(x) // count)
    columns = [_split(value, size, -(-len(x) // size)) for value in (x, *others)]
    results = map(function, *columns)
    first = next(results)
    if first.requires_grad:
        return torch.cat([first, *results])
    whole = first.new_empty(x.shape)
    head, *rest = whole.split(size)
    head.copy_(first)
    del first
    for part in rest:
        part.copy_(next(results))
    return whole


def _split(value: Any, size: int, count: int) -> list[Any]:
    if hasattr(value, "_make"):  # A named tuple, such as a noise profile.
        fields = (_split(field, size, count) for field in value)
        return [value._make(group) for group in zip(*fields, strict=True)]
    each = isinstance(value, Tensor) and len(value) > 1
    return list(value.split(size)) if each else [value] * count
