"""Classical image denoisers and deblurrers as batched, differentiable PyTorch modules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Import the library on first use, so that the command line's help need not wait for torch."""
    if name == "__all__" or not name.startswith("_"):
        api = import_module("._api", __name__)
        globals().update({public: getattr(api, public) for public in ["__all__", *api.__all__]})
    if name in globals():
        return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
