"""Brings images and their σ to the one form that methods see, and takes results back."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import can_read_values
from .arguments import checked_dims, number, numbers


def to_batch(x: Any, name: str = "x", dims: int = 2) -> Tensor:
    """`(H, W)` or `(..., C, H, W)` as a float32 or float64 `(N, C, H, W)`, on the same scale."""
    return as_float(as_batch(x, name, dims))


def as_float(x: Tensor) -> Tensor:
    return x.to(working_dtype(x))


def as_batch(x: Any, name: str = "x", dims: int = 2) -> Tensor:
    """`(H, W)` or `(..., C, H, W)`, checked, as `(N, C, H, W)`; with `dims=3`, D comes before H."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor; got {type(x).__name__}. "
            "Use torch.from_numpy for an array"
        )
    if x.dtype == torch.bool or x.is_complex():
        raise TypeError(f"{name} must hold real floats or integers; got {x.dtype}")
    axes = "H, W" if checked_dims(dims) == 2 else "D, H, W"
    if x.ndim < dims:
        raise ValueError(
            f"{name} must have shape ({axes}) or (..., C, {axes}); got {tuple(x.shape)}"
        )
    if not torch.compiler.is_compiling() and looks_channels_last(x.shape, dims):
        warnings.warn(
            f"{name} has shape {tuple(x.shape)}, which looks channels-last but is read as "
            f"(..., C, {axes}). Use {name}.movedim(-1, {-1 - dims}) to put the channels first",
            stacklevel=2,
        )
    return x.reshape(
        math.prod(x.shape[: -1 - dims]), math.prod(x.shape[-1 - dims : -dims]), *x.shape[-dims:]
    )


def with_pixels(x: Any, dims: int = 2) -> Tensor:
    """`as_batch(x)`, of which something is to be measured."""
    batch = as_batch(x, "x", dims)
    if batch.numel() == 0:
        raise ValueError(f"x holds no pixels to measure; got shape {tuple(x.shape)}")
    return batch


def looks_channels_last(shape: Sequence[int], dims: int = 2) -> bool:
    return len(shape) > dims and 0 < shape[-1] <= 4 < min(shape[-3:-1])


def require_one_shape(**pair: Tensor) -> None:
    shapes = [tuple(x.shape) for x in pair.values()]
    if shapes[0] != shapes[1]:
        raise ValueError(f"{' and '.join(pair)} need one shape; got {shapes[0]} and {shapes[1]}")


def working_dtype(x: Tensor) -> torch.dtype:
    """float32, unless that cannot hold every value of `x` and the device has float64."""
    wide_integer = not x.is_floating_point() and x.dtype.itemsize > 2 and x.device.type != "mps"
    return torch.float64 if x.dtype == torch.float64 or wide_integer else torch.float32


def from_batch(batch: Tensor, x: Tensor) -> Tensor:
    """Undo `to_batch`: integers are rounded and clamped to their dtype."""
    if batch.dtype == x.dtype:
        return batch.reshape(x.shape)
    if not x.is_floating_point():
        limits = torch.iinfo(x.dtype)
        # The largest integer may round up in a float, and would then overflow.
        top = limits.max - int(limits.max * torch.finfo(batch.dtype).eps)
        batch = batch.round().clamp(float(limits.min), float(top))
    elif x.dtype == torch.float16:  # A slight overshoot must not become infinite.
        batch = batch.clamp(-65504, 65504)
    return batch.to(x.dtype).reshape(x.shape)


def require_finite(x: Tensor, name: str) -> Tensor:
    """`x`, unless it holds a NaN or an infinity. This reads values, so it is not for `forward`."""
    if (bad := not_finite(x)) is not None and (count := int(bad.sum())):
        raise ValueError(f"{name} has {count} NaN or infinite values; fill them in first")
    return x


def per_image(value: Any, x: Tensor, name: str = "sigma", dims: int = 2) -> Tensor:
    """A noise level for `x` with the axes of, and broadcasting to, `to_batch(x)`.

    A tensor is not read, as that would stall a GPU; its sign is dropped instead.
    """
    dtype, own = working_dtype(x), -1 - dims  # Where an image's own axes start.
    if isinstance(value, Real) and not isinstance(value, bool):
        return torch.full([1] * (dims + 2), number(name, value), dtype=dtype, device=x.device)
    if not isinstance(value, Tensor):
        value = _traced(name, value) if torch.compiler.is_compiling() else numbers(name, value)
    elif value.dtype == torch.bool or value.is_complex():
        raise TypeError(f"{name} must hold real numbers; got {value.dtype}")
    level = value.to(x.device, dtype).abs()
    image_shape = (1,) * (dims + 2 - x.ndim) + tuple(x.shape)
    shape = tuple(level.shape)
    if level.ndim == 1:
        leading = image_shape[:own]
        flat = level.shape[0] == math.prod(leading)
        shape = (*leading, *[1] * -own) if flat else shape + (1,) * (len(image_shape) - 1)
    shape = (1,) * (len(image_shape) - len(shape)) + shape
    if len(shape) > len(image_shape) or any(
        side != 1 and side != size for side, size in zip(shape, image_shape, strict=True)
    ):
        raise ValueError(
            f"{name} of shape {tuple(level.shape)} does not fit images of shape {tuple(x.shape)}. "
            "Give a number, one value per image, or a tensor that broadcasts to the images, "
            f"such as (C{', 1' * dims}) for one value per channel"
        )
    level = level.reshape(shape)
    if math.prod(shape[:own]) != 1:
        level = level.expand(*image_shape[:own], *shape[own:])
    return level.reshape(math.prod(level.shape[:own]), *shape[own:])


def _traced(name: str, value: Any) -> Tensor:
    """A list or array as a tensor, by steps that a compiler can follow."""
    if isinstance(value, (list, tuple)):
        return torch.stack([_traced(name, item) for item in value])
    if isinstance(value, (np.ndarray, Tensor)):
        return torch.as_tensor(value).double()
    return torch.full((), number(name, value), dtype=torch.float64)


def not_finite(x: Tensor) -> Tensor | None:
    """Where `x` is NaN or infinite; None if that is known to be nowhere."""
    if not x.is_floating_point() or not x.numel():
        return None
    # The extremes tell, without a temporary the size of the image.
    if can_read_values(x) and all([bool(end.isfinite()) for end in x.detach().aminmax()]):
        return None
    return ~x.isfinite()


def mask_union(first: Any, second: Any) -> Any:
    """The union of two masks, each of which may be None."""
    return second if first is None else first if second is None else first | second


def unless_empty(mask: Tensor) -> Tensor | None:
    """The mask, or None if it is known to hold nothing."""
    return None if can_read_values(mask) and not mask.any() else mask
