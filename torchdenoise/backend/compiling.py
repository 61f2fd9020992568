"""Decorators that compile kernels, and conversion of tensors to the arrays that kernels take."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from torch import Tensor

from .cache import KernelCache

_COMMON_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` with Numba, without the fast-math flags that ignore NaN and infinity."""
    options = {"fastmath": {"contract"}, **_COMMON_OPTIONS, **options}
    compiled: Any = numba.njit(**options)(function)
    with suppress(Exception):  # The cache is optional, and relies on Numba's internals.
        compiled._cache = KernelCache(function)
    return compiled


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, so that they can be vectorised."""
    return kernel(function, fastmath={"contract", "reassoc"})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates no arrays. Without reference counting it compiles faster."""
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark part of a kernel for inlining by Numba, so that it is not also compiled separately."""
    return numba.njit(inline="always")(function)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile part of an inner loop, without reference counts: it cannot make or return arrays."""
    return kernel(function, forceinline=True, _nrt=False, no_cpython_wrapper=True, **options)


def summing_helper(function: Callable[..., Any]) -> Any:
    return helper(function, fastmath={"contract", "reassoc"})


def planes(tensor: Tensor, dims: int = 2) -> np.ndarray:
    """Return a C-ordered array of the last `dims` axes, with all other axes merged in front."""
    tensor = tensor.contiguous()
    array = tensor.numpy(force=tensor.requires_grad or tensor.is_neg())
    return array.reshape(-1, *array.shape[array.ndim - dims :])


def per_plane(value: Tensor, x: Tensor) -> np.ndarray:
    """Return one value per plane of `planes(x)`, from a tensor that is constant in each plane."""
    return np.broadcast_to(value.numpy(force=True), (*x.shape[:-2], 1, 1)).flatten()
