"""Working through a batch a few images at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .dispatch import is_eager

# Values in a group: bounds the temporaries, and keeps them small enough for malloc to reuse.
_GROUP_SIZE = 2**22


def in_groups(
    function: Callable[..., Tensor], x: Tensor, *others: Any, most: int | None = None
) -> Tensor:
    """`function(x, *others)`, which keeps the shape of `x` and treats each image on its own.

    On the CPU a batch of over `most` values is split, and with it each of `others` that
    has an entry per image.
    """
    most = min(most or _GROUP_SIZE, _GROUP_SIZE)
    if not (x.is_cpu and is_eager(x)) or len(x) == 1 or x.numel() <= most:
        return function(x, *others)
    count = min(len(x), -(-x.numel() // most))
    size = -(-len(x) // count)
    groups = x.split(size)
    columns = [
        other.split(size) if isinstance(other, Tensor) and len(other) > 1 else [other] * len(groups)
        for other in others
    ]
    results = map(function, groups, *columns)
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
