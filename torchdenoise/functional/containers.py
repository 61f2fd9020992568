"""Between the kinds of image that users have, and tensors with their channels first."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.images import looks_channels_last
from ..inputs.pil import unpack_pil
from ..ops.color import identity


class Unpacked(NamedTuple):
    """An image's pixels, its mask if it has one, and a function that makes a result of its kind."""

    pixels: Tensor
    masked: Tensor | None
    pack: Callable[[Tensor], Any]


def is_instance(value: object, module: str, name: str) -> bool:
    """Without importing the module, which whoever has such a value has already done."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def without_labels(image: Any, sigma: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
    """The array in a `DataArray`, σ on its axes and in its unit, and what labels a result alike."""
    if hasattr(sigma, "to_value") and hasattr(image, "unit"):  # As in astropy.
        sigma = sigma.to_value(image.unit)
    if not is_instance(image, "xarray", "DataArray"):
        return image, sigma, lambda result: result
    if is_instance(sigma, "xarray", "DataArray"):
        absent = [dim for dim in image.dims if dim not in sigma.dims]
        sigma = sigma.expand_dims(absent).transpose(*image.dims).data
    return image.data, sigma, lambda result: image.copy(data=result)


def unpack(image: Any, axis: int | None, dims: int) -> Unpacked:
    if is_instance(image, "PIL.Image", "Image"):
        if dims == 3:
            raise ValueError("a PIL image is one plane, so spatial_dims must be 2")
        pixels, pack_pil = unpack_pil(image)
        return Unpacked(pixels, None, pack_pil)
    x, masked, pack = _unpack_array(image)
    check_channel_axis(axis, tuple(x.shape), dims)
    if axis is None:
        return Unpacked(x, masked, pack)
    x, masked = (channels_first(values, axis, x.ndim, dims) for values in (x, masked))
    return Unpacked(x, masked, lambda result: pack(result.movedim(-1 - dims, axis)))


def _unpack_array(image: Any) -> Unpacked:
    if is_instance(image, "torchvision.tv_tensors", "TVTensor"):
        wrap = partial(sys.modules["torchvision.tv_tensors"].wrap, like=image)
        return Unpacked(image.as_subclass(Tensor), None, wrap)
    if isinstance(image, Tensor):
        return Unpacked(image, None, identity)
    if not isinstance(image, np.ndarray):
        raise TypeError(
            "image must be a tensor, a NumPy, Dask or xarray array, or a PIL image; "
            f"got {type(image).__name__}"
        )
    native = np.array(image, image.dtype.newbyteorder("=").str, order="C")
    masked = torch.tensor(np.ma.getmaskarray(image).copy()) if np.ma.is_masked(image) else None
    return Unpacked(torch.from_numpy(native), masked, partial(_like_array, image))


def _like_array(image: np.ndarray, result: Tensor) -> np.ndarray:
    """A copy keeps what a subclass adds, such as a unit or a mask. A memory map becomes plain."""
    copied = (np.asarray(image) if isinstance(image, np.memmap) else image).copy(order="C")
    np.asarray(copied)[...] = result.numpy(force=True)
    return copied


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
