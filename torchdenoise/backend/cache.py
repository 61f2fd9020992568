"""A cache of compiled kernels in the user's cache folder. Cache errors never make a call fail."""

import os
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching, sigutils

from .notices import announce_compilation
from .target import target_cpu

_PACKAGE = Path(__file__).parents[1]
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)


def kernel_sources() -> set[Path]:
    """Return the files whose code or constants a kernel may contain.

    These are the kernels, what they import, and the general operations that their formulas use.
    """
    kernels = set(_PACKAGE.rglob("*_kernel.py"))
    imported = {
        kernel.parents[len(dots) - 1].joinpath(*name.decode().split(".")).with_suffix(".py")
        for kernel in kernels
        for dots, name in _RELATIVE_IMPORT.findall(kernel.read_bytes())
    }
    return {*kernels, *imported, *_PACKAGE.glob("backend/*.py"), *_PACKAGE.glob("ops/*.py")}


@cache
def _source_checksum() -> int:
    """Checksum all kernel sources: Numba checks only a kernel's file, but also caches callees."""
    if sources := sorted(kernel_sources()):
        return zlib.crc32(b"".join(map(Path.read_bytes, sources)))
    program = os.stat(sys.executable)  # A frozen application has no source files.
    version = import_module("torchdenoise").__version__
    return zlib.crc32(f"{version} {program.st_size} {program.st_mtime}".encode())


def cache_folder() -> Path:
    """Return the cache folder. It is specific to the CPU model, as machines may share a disk."""
    root, cpu = vars(numba.config)["CACHE_DIR"], target_cpu()
    versions = f"kernels-{_source_checksum():08x}-numba-{numba.__version__}"
    name = f"{versions}-{cpu.name}-{zlib.crc32(' '.join(cpu).encode()):08x}"
    return Path(root or platformdirs.user_cache_dir("torchdenoise"), name)


class _Locator:
    """A cache locator. Numba's own would write beside the package and skip read-only folders."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> int:
        return _source_checksum()

    def get_disambiguator(self) -> str:
        return str(self._line)


class _CacheImpl(caching.CompileResultCacheImpl):
    _locator_classes: Any = (_Locator,)


class KernelCache(caching.FunctionCache):
    """A cache that recompiles entries that it cannot read, and ignores errors when writing."""

    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
            # After a failed or simultaneous save, the index may name another signature's file.
            if found is not None and found.signature.args == sigutils.normalize_signature(sig)[0]:
                return found
        except Exception:  # Unpickling a damaged file can raise any exception.
            with suppress(OSError):
                self.flush()
        announce_compilation()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
