"""Compiles kernels, and hands them tensors."""

import ctypes
import mmap
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from torch import Tensor

from .cache import KernelCache


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function`. The fast-math flags that would assume away NaN and infinity stay off."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", **options}
    compiled: Any = numba.njit(**options)(function)
    with suppress(Exception):  # It builds on Numba's internals, and compiling does not need it.
        compiled._cache = KernelCache(function)
    return compiled


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, which lets them be vectorised."""
    return kernel(function, fastmath={"contract", "reassoc"})


def helper(function: Callable[..., Any]) -> Any:
    """Part of an inner loop. It counts no references, so it must not make or return an array."""
    return kernel(function, forceinline=True, _nrt=False)


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_empty(shape)`. A large one asks for huge pages, as NumPy's arrays do.

    Such a block always comes fresh from the system, and faulting it in 4 kB at a time would take
    longer than most kernels.
    """
    tensor = like.new_empty(shape)
    if tensor.nbytes >= 2**25 and hasattr(mmap, "MADV_HUGEPAGE"):
        start = tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE
        size = ctypes.c_size_t(tensor.nbytes)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), size, mmap.MADV_HUGEPAGE)
    return tensor


def planes(tensor: Tensor, dims: int = 2) -> np.ndarray:
    """The tensor as a C-ordered array of its last `dims` axes, with all others merged in front."""
    array = tensor.contiguous().numpy(force=True)
    return array.reshape(-1, *array.shape[array.ndim - dims :])


def per_plane(value: Tensor, x: Tensor, dims: int = 2) -> np.ndarray:
    """One entry for each of `planes(x, dims)`, from a tensor that is uniform over those axes."""
    return np.broadcast_to(value.numpy(force=True), x.shape[:-dims] + (1,) * dims).flatten()
