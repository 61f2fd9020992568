"""Import of pytorch_wavelets, which needs `pkg_resources`, a module removed from setuptools."""

import sys
import threading
from functools import cache
from importlib import import_module, resources
from types import ModuleType
from typing import IO

_lock = threading.Lock()


def _resource_stream(package: str, name: str) -> IO[bytes]:
    return resources.files(package).joinpath(name).open("rb")


@cache
def pytorch_wavelets() -> ModuleType:
    """Import the package, with a stub of `pkg_resources` installed only during the import."""
    with _lock:
        if sys.modules.get("pkg_resources") is not None:
            return import_module("pytorch_wavelets")
        stub = ModuleType("pkg_resources")
        stub.__dict__["resource_stream"] = _resource_stream
        before = {name: sys.modules[name] for name in ["pkg_resources"] if name in sys.modules}
        sys.modules["pkg_resources"] = stub
        try:
            return import_module("pytorch_wavelets")
        finally:
            del sys.modules["pkg_resources"]
            sys.modules.update(before)
