"""Small tables, such as taps and indices, copied to each device once."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dispatch import is_eager


def table(like: Tensor, make: Callable[..., np.ndarray], *key: Any) -> Tensor:
    """`make(*key)` beside `like`, in its dtype unless it holds indices. Do not change it."""
    if not is_eager(like):
        return _made(like.dtype, like.device, make, *key)
    kept = _kept(like.dtype, like.device, make, *key)
    if type(kept) is not Tensor:  # Made under a mode that fakes tensors.
        _kept.cache_clear()
    return kept


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Nested tuples of floats as a `table`."""
    return table(like, _floats, values)


def _floats(values: tuple[Any, ...]) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _made(dtype: torch.dtype, device: torch.device, make: Callable[..., Any], *key: Any) -> Tensor:
    # Older exporters lose what `from_numpy` makes. To Dynamo, the array is a tensor already.
    convert = torch.as_tensor if torch.compiler.is_dynamo_compiling() else torch.tensor
    values = convert(make(*key))
    return values.to(device, dtype if values.is_floating_point() else None)


@lru_cache(maxsize=512)
def _kept(*arguments: Any) -> Tensor:
    with torch.inference_mode(False):  # A later call may want gradients.
        return _made(*arguments)
