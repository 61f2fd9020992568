"""Processing a large batch a few images at a time."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..backend.dispatch import is_eager
from .slices import map_tensors

# Values in a group: bounds the temporaries, and keeps them small enough for malloc to reuse.
_GROUP_SIZE = 2**22


def split_batch(
    x: Tensor, *others: Any, max_values: int | None = None, singly: bool = False
) -> list[tuple[Any, ...]]:
    """Groups of images, each with its part of whatever in `others` has an entry for each image.

    On a CPU a group holds about `max_values` values. `singly` gives single images, on any device.
    """
    max_values = min(max_values or _GROUP_SIZE, _GROUP_SIZE)
    if not singly and not (x.is_cpu and is_eager(x) and x.numel() > max_values):
        return [(x, *others)]
    size = 1 if singly else -(-len(x) // min(len(x), -(-x.numel() // max_values)))
    return [
        (group, *[map_tensors(partial(_of_images, k * size, size), value) for value in others])
        for k, group in enumerate(x.split(size))
    ]


def _of_images(start: int, count: int, values: Tensor) -> Tensor:
    return values if len(values) == 1 else values[start : start + count]


def join_batch(groups: list[Tensor]) -> Tensor:
    return groups[0] if len(groups) == 1 else torch.cat(groups)
