"""Compiles kernels, hands them tensors, and spreads them over PyTorch's threads."""

import ctypes
import mmap
import os
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

# Below this many elements, waking a second thread costs more than it saves.
_GRAIN = 50_000
# Numba renews a cached function only when its own file changes, though it holds the code of all
# that it calls. So each is cached under a name that changes with any of these files.
_EDITION = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function`. The fast-math flags that would assume away NaN and infinity stay off."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", **options}
    function.__qualname__ += f"_{_EDITION:08x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile afresh in each process.
        return numba.njit(**options)(function)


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


def per_plane(value: Tensor, x: Tensor) -> np.ndarray:
    """One entry for each of `planes(x)`, from a tensor that broadcasts to `(..., 1, 1)`."""
    return np.broadcast_to(value.numpy(force=True), (*x.shape[:-2], 1, 1)).flatten()


_Task = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Task(lambda work: work())


def _find_openmp() -> Any:
    """PyTorch's own OpenMP team, whose idle threads spin and would starve a second pool."""
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [_Task, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


_openmp = _find_openmp()


def _leave_openmp() -> None:
    """A forked child has the team's bookkeeping but not its threads, and would wait for ever."""
    global _openmp
    _openmp = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_openmp)


def launch(function: Callable[..., Any], count: int, elements: int, *args: Any) -> None:
    """Call `function(start, stop, *args)` over `range(count)`, a job of `elements` in all."""
    threads = min(torch.get_num_threads(), count, elements // _GRAIN)
    if threads <= 1:
        function(0, count, *args)
        return
    shares = iter([(count * i // threads, count * (i + 1) // threads) for i in range(threads)])
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for start, stop in shares:
                function(start, stop, *args)
        except BaseException as error:  # Nothing can be raised through OpenMP.
            errors.append(error)

    if _openmp is not None:
        # Always the whole team: OpenMP ends and restarts threads when its size changes.
        _openmp(_call, work, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(work)
            work()
    if errors:
        raise errors[0]
