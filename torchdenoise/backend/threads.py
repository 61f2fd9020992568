"""Spreads a kernel over PyTorch's threads."""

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
_GRAIN = 50_000
_IMPORTED_IN = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # Among the process's flags, in Linux.

_Task = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Task(methodcaller("__call__"))


@cache
def _openmp(process: int) -> Any:
    """The entry to PyTorch's own OpenMP team, whose idle threads spin and would starve a pool.

    A forked child has the team's bookkeeping but not its threads, and would wait for ever. The
    system is asked, because the fork may have come before this package was imported.
    """
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except OSError:
        return None
    if flags & _FORKED_WITHOUT_EXEC or process != _IMPORTED_IN:
        return None
    # In the linker's order: a preloaded runtime, such as Intel's, is the one that PyTorch runs on.
    for library in (None, torch._C.__file__):
        if entry := getattr(ctypes.CDLL(library), "GOMP_parallel", None):
            entry.argtypes = [_Task, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
            entry.restype = None
            return entry
    return None


class ThreadScratch(NamedTuple):
    """Among the arguments of `launch`, it stands for zeros that each thread has to itself."""

    shape: tuple[int, ...]
    dtype: Any = np.intp


def launch(function: Callable[..., Any], count: int, elements: int, *args: Any) -> None:
    """Call `function(start, stop, *args)` over `range(count)`, a job of `elements` in all."""

    def own_arguments() -> list[Any]:
        return [np.zeros(*arg) if type(arg) is ThreadScratch else arg for arg in args]

    threads = min(torch.get_num_threads(), count, elements // _GRAIN)
    if threads <= 1:
        function(0, count, *own_arguments())
        return
    shares = iter([(count * i // threads, count * (i + 1) // threads) for i in range(threads)])
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for start, stop in shares:
                function(start, stop, *own_arguments())
        except BaseException as error:  # Nothing can be raised through OpenMP.
            errors.append(error)

    if parallel := _openmp(os.getpid()):
        # Always the whole team: OpenMP ends and restarts threads when its size changes.
        parallel(_call, work, torch.get_num_threads(), 0)
    else:
        _in_threads(work, threads)
    if errors:
        raise errors[0]


def _in_threads(work: Callable[[], None], count: int) -> None:
    """Not an executor, which takes no work once the main thread has ended."""
    started = []
    with suppress(RuntimeError):  # If no more can be started, fewer threads share the work.
        for _ in range(count - 1):
            (thread := Thread(target=work)).start()
            started.append(thread)
    work()
    for thread in started:
        thread.join()
