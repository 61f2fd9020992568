"""Allocation of large CPU tensors with few page faults."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Until a block this large has been freed once, glibc returns the memory of every medium-sized
# tensor to the system, and the next tensor causes page faults. This block is never accessed.
np.empty(2**25 - 2**16, np.uint8)


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
    """Return `like.new_empty(shape)`, requesting huge pages for a large tensor as NumPy does.

    A large block is often newly mapped, and one page fault per 4 kB would take longer than most
    kernels.
    """
    tensor = like.new_empty(shape, dtype=dtype)
    if tensor.nbytes >= 2**22 and hasattr(mmap, "MADV_HUGEPAGE"):
        start = tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE
        size = ctypes.c_size_t(tensor.nbytes)
        _c_library().madvise(ctypes.c_void_p(start), size, mmap.MADV_HUGEPAGE)
    return tensor


def release_free_memory() -> None:
    """Return the gaps in glibc's heap to the system. They would add up over many large tiles."""
    if sys.platform == "linux" and hasattr(_c_library(), "malloc_trim"):
        _c_library().malloc_trim(0)


@cache
def _c_library() -> Any:
    return ctypes.CDLL(None)
