"""Between the arrays that users have, and tensors with their channels first."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs.images import looks_channels_last


def as_tensors(array: np.ndarray) -> tuple[Tensor, Tensor | None]:
    """A copy of its values, and its mask if any value is masked."""
    native = np.array(array, array.dtype.newbyteorder("=").str, order="C")
    masked = torch.tensor(np.ma.getmaskarray(array).copy()) if np.ma.is_masked(array) else None
    return torch.from_numpy(native), masked


def through_numpy(run: Callable[[Tensor, Tensor | None], Tensor], array: np.ndarray) -> np.ndarray:
    result = run(*as_tensors(array)).numpy(force=True).astype(array.dtype, order="C")
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.array(result, mask=array.mask.copy(), fill_value=array.fill_value)
    return result


def check_channel_axis(axis: int | None, shape: tuple[int, ...], dims: int) -> None:
    if axis is None:
        if looks_channels_last(shape, dims):
            raise ValueError(
                f"an image of shape {shape} needs channel_axis=-1, or else {-1 - dims}"
            )
    elif len(shape) <= dims or not isinstance(axis, int) or not -len(shape) <= axis < len(shape):
        raise ValueError(
            f"channel_axis must be an axis of an image with {'three' if dims == 2 else 'four'} or "
            f"more; got {axis!r} for shape {shape}"
        )


def channels_first(values: Any, axis: int | None, ndim: int, dims: int) -> Any:
    """An image of `ndim` axes, or a map of it in any kind of array. Anything else stays."""
    if axis is None or getattr(values, "ndim", None) != ndim:
        return values
    if isinstance(values, Tensor):
        return values.movedim(axis, -1 - dims)
    return np.moveaxis(np.asarray(values), axis, -1 - dims)
