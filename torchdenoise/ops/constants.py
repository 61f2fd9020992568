"""Small tables of numbers as tensors."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .dispatch import is_eager


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Nested tuples in the dtype of `like`, copied to its device once. They must not be changed."""
    if is_eager(like):
        return _kept(values, like.dtype, like.device)
    return torch.tensor(values, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=256)
def _kept(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # A later call may want gradients.
        return torch.tensor(values, dtype=dtype, device=device)
