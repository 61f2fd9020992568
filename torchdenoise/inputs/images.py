"""Conversion of images and their σ to the standard batch form, and of results back from it."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.dispatch import can_read_values, is_exporting, on_cpu, pointwise
from ..backend.memory import empty
from .arguments import checked_dims, number, numbers


def to_batch(x: Any, name: str = "x", dims: int = 2) -> Tensor:
    """Convert `(H, W)` or `(..., C, H, W)` to float32 or float64 `(N, C, H, W)`, unscaled."""
    return as_float(as_batch(x, name, dims))


def as_float(x: Tensor) -> Tensor:
    return x if x.is_complex() or x.dtype == working_dtype(x) else _converted(x, working_dtype(x))


@on_cpu(lambda x, dtype: empty(x, x.shape, dtype).copy_(x), when=lambda x, _: x.is_contiguous())
def _converted(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def is_integer(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex())


def as_batch(x: Any, name: str = "x", dims: int = 2, complex_ok: bool = False) -> Tensor:
    """Check and reshape `(H, W)` or `(..., C, H, W)` to `(N, C, H, W)`, or with D for volumes."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor; got {type(x).__name__}. "
            "Use torch.from_numpy for an array"
        )
    if x.dtype in (torch.bool, torch.complex32) or (x.is_complex() and not complex_ok):
        others = ", or complex64 or complex128" if complex_ok else ""
        raise TypeError(f"{name} must hold real floats or integers{others}; got {x.dtype}")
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
    count, channels = math.prod(x.shape[: -1 - dims]), math.prod(x.shape[-1 - dims : -dims])
    return x.reshape(count, channels, *x.shape[-dims:])


def as_nonempty_batch(x: Any, dims: int = 2, complex_ok: bool = False) -> Tensor:
    """Return `as_batch(x)`, and raise an error if it has no pixels to measure."""
    batch = as_batch(x, "x", dims, complex_ok)
    if batch.numel() == 0:
        raise ValueError(f"x has no pixels to measure; got shape {tuple(x.shape)}")
    return batch


def looks_channels_last(shape: Sequence[int], dims: int = 2) -> bool:
    return len(shape) > dims and 0 < shape[-1] <= 4 < min(shape[-3:-1])


def require_one_shape(**pair: Tensor) -> None:
    first, second = [tuple(x.shape) for x in pair.values()]
    if first != second:
        raise ValueError(f"{' and '.join(pair)} must have the same shape; got {first} and {second}")


def working_dtype(x: Tensor) -> torch.dtype:
    """Return float32, or float64 if the values of `x` need it and the device supports it."""
    wide_integer = is_integer(x) and x.dtype.itemsize > 2 and x.device.type != "mps"
    is_double = x.dtype in (torch.float64, torch.complex128)
    return torch.float64 if is_double or wide_integer else torch.float32


def from_batch(batch: Tensor, x: Tensor) -> Tensor:
    """Undo `to_batch`: integers are rounded and clamped to their dtype."""
    if batch.dtype == x.dtype:
        return batch.reshape(x.shape)
    if is_integer(x):
        limits = torch.iinfo(x.dtype)
        # The largest integer may round up in a float, and would then overflow.
        top = limits.max - int(limits.max * torch.finfo(batch.dtype).eps)
        batch = _clamped(batch.detach(), float(limits.min), float(top)).round_()
    elif x.dtype == torch.float16:  # A slight overshoot must not become infinite.
        batch = batch.clamp(-65504, 65504)
    return batch.to(x.dtype).reshape(x.shape)


def is_channels_last(x: Tensor) -> bool:
    """Unlike `is_contiguous(memory_format=)`, this holds for a crop too, and works under `vmap`."""
    if x.ndim not in (4, 5) or is_exporting() or x.is_contiguous():
        return False
    others = [x.stride(axis) for axis in range(2, x.ndim) if x.shape[axis] > 1]
    return x.shape[1] > 1 and all([0 < x.stride(1) < stride for stride in others])


def in_format_of(x: Tensor, result: Tensor) -> Tensor:
    """Make `result` channels-last or contiguous if `x` is, as the layers of `torch.nn` do."""
    if is_channels_last(x):
        return result.movedim(1, -1).contiguous().movedim(-1, 1)
    return result.contiguous() if not is_exporting() and x.is_contiguous() else result


@pointwise
def _clamped(x: Tensor, low: float, high: float) -> Tensor:
    return x.clamp(low, high)


def require_finite(x: Tensor, name: str) -> Tensor:
    """Return `x`, or raise if it has NaN or infinity. This reads values, so not in `forward`."""
    if (bad := nonfinite_mask(x)) is not None and (count := int(bad.sum())):
        raise ValueError(f"{name} has {count} NaN or infinite values; fill them in first")
    return x


def per_image(value: Any, x: Tensor, name: str = "sigma", dims: int = 2) -> Tensor:
    """Reshape a noise level for `x` so that it has the axes of `to_batch(x)` and broadcasts to it.

    The values of a tensor are not checked, as that would stall a GPU. Its absolute value is used.
    """
    dtype, channel_axis = working_dtype(x), -1 - dims
    if isinstance(value, Real) and not isinstance(value, bool):
        return _filled(name, value, [1] * (dims + 2), dtype, x.device)
    if not isinstance(value, Tensor):
        value = _to_tensor(name, value) if torch.compiler.is_compiling() else numbers(name, value)
    elif value.dtype == torch.bool or value.is_complex():
        raise TypeError(f"{name} must hold real numbers; got {value.dtype}")
    level = value.to(x.device, dtype).abs()
    image_shape = (1,) * (dims + 2 - x.ndim) + tuple(x.shape)
    shape = tuple(level.shape)
    if level.ndim == 1:
        leading = image_shape[:channel_axis]
        flat = level.shape[0] == math.prod(leading)
        shape = (*leading, *[1] * -channel_axis) if flat else shape + (1,) * (len(image_shape) - 1)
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
    if math.prod(shape[:channel_axis]) != 1:
        level = level.expand(*image_shape[:channel_axis], *shape[channel_axis:])
    return level.reshape(math.prod(level.shape[:channel_axis]), *shape[channel_axis:])


def _to_tensor(name: str, value: Any) -> Tensor:
    """Convert a list or array to a tensor, using only operations that a compiler can trace."""
    if isinstance(value, (list, tuple)):
        return torch.stack([_to_tensor(name, item) for item in value])
    if isinstance(value, (np.ndarray, Tensor)):
        return torch.as_tensor(value).double()
    return _filled(name, value, [], torch.float64, torch.device("cpu"))


def _filled(
    name: str, value: Any, shape: list[int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    if torch.compiler.is_dynamo_compiling():  # With `full`, each value would need a new graph.
        return torch.ones(shape, dtype=dtype, device=device) * number(name, value)
    return torch.full(shape, number(name, value), dtype=dtype, device=device)


def nonfinite_mask(x: Tensor) -> Tensor | None:
    """Return the mask of NaN and infinite values, or None if there are known to be none."""
    if is_integer(x) or not x.numel():
        return None
    if x.is_complex():
        return none_if_empty(~x.isfinite())
    # Checking the minimum and maximum avoids a temporary the size of the image.
    if can_read_values(x) and all([bool(end.isfinite()) for end in x.detach().aminmax()]):
        return None
    return ~x.isfinite()


def mask_union(first: Any, second: Any) -> Any:
    """Return the union of two masks, each of which may be None."""
    return second if first is None else first if second is None else first | second


def none_if_empty(mask: Tensor) -> Tensor | None:
    """Return the mask, or None if it is known to be all false."""
    return None if can_read_values(mask) and not mask.any() else mask


def nodata_mask(pixels: np.ndarray, nodata: float) -> np.ndarray:
    if pixels.dtype.kind != "f":
        return pixels == nodata
    with np.errstate(over="ignore"):
        if 1e30 < abs(nodata) < np.inf:  # The file may store it rounded, such as -3.4028e38.
            return np.abs(pixels / nodata - 1) <= 1e-4
        return pixels == pixels.dtype.type(nodata)  # NumPy 1 would compare as float64.
