"""Classical image denoisers and deblurrers as batched, differentiable PyTorch modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _compat

if TYPE_CHECKING:
    from . import losses as losses
    from . import psf as psf
    from . import transforms as transforms
    from ._api import *  # noqa: F403

__version__ = "0.3.0"

_SUBMODULES = ("losses", "psf", "transforms")
_compat.install_moved_modules()


def __getattr__(name: str) -> Any:
    """Import the library on first use, so that the command line's help need not wait for torch."""
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        api = import_module("._api", __name__)
        globals().update({public: getattr(api, public) for public in ["__all__", *api.__all__]})
    if name in globals():
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), *_SUBMODULES]
