"""Parallel execution of a kernel on PyTorch's threads."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import methodcaller
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

import numpy as np
import torch

# Below this many elements, waking a second thread costs more than it saves.
_MIN_ELEMENTS_PER_THREAD = 50_000
_IMPORT_PID = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC in the process flags of Linux.

_Task = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Task(methodcaller("__call__"))


@cache
def _openmp(pid: int) -> Any:
    """Return the function that runs a task on PyTorch's OpenMP threads, or None if unavailable.

    Idle OpenMP threads spin and would starve a separate pool. A forked child inherits OpenMP's
    state but not its threads, and would hang. The fork may precede our import, so `/proc` is read.
    """
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except OSError:
        return None
    if flags & _FORKED_WITHOUT_EXEC or pid != _IMPORT_PID:
        return None
    # Search in the linker's order: PyTorch uses a preloaded runtime, such as Intel's, if any.
    for library in (None, torch._C.__file__):
        if entry := getattr(ctypes.CDLL(library), "GOMP_parallel", None):
            entry.argtypes = [_Task, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
            entry.restype = None
            return entry
    return None


class ThreadScratch(NamedTuple):
    """A placeholder argument that `launch` replaces with a separate array of zeros per thread."""

    shape: tuple[int, ...]
    dtype: Any = np.intp


def launch(function: Callable[..., Any], count: int, elements: int, *args: Any) -> None:
    """Run `function(start, stop, *args)` in parallel on `range(count)`; `elements` is the cost."""

    def thread_arguments() -> list[Any]:
        return [np.zeros(*arg) if type(arg) is ThreadScratch else arg for arg in args]

    threads = min(torch.get_num_threads(), count, elements // _MIN_ELEMENTS_PER_THREAD)
    if threads <= 1:
        function(0, count, *thread_arguments())
        return
    ranges = iter([(count * i // threads, count * (i + 1) // threads) for i in range(threads)])
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for start, stop in ranges:
                function(start, stop, *thread_arguments())
        except BaseException as error:  # Exceptions cannot propagate through OpenMP.
            errors.append(error)

    if parallel := _openmp(os.getpid()):
        # Use all threads: OpenMP stops and restarts threads when their number changes.
        parallel(_call, work, torch.get_num_threads(), 0)
    else:
        _run_in_threads(work, threads)
    if errors:
        raise errors[0]


def _run_in_threads(work: Callable[[], None], count: int) -> None:
    """Run `work` on `count` threads. An executor would refuse work after the main thread ends."""
    started = []
    with suppress(RuntimeError):  # If no more can be started, fewer threads share the work.
        for _ in range(count - 1):
            (thread := Thread(target=work)).start()
            started.append(thread)
    work()
    for thread in started:
        thread.join()
