"""The names that release 0.1.0 documented for subclasses, mapped to today's."""

from functools import partial
from typing import Any

_HOOKS = {"_residual": "residual", "_rule": "rule", "_deconvolve": "deconvolve"}


def adopt_former_names(kind: Any) -> None:
    own = vars(kind)
    for former, name in _HOOKS.items():
        if former in own and name not in own:
            setattr(kind, name, own[former])
    if "_rule" in own and "rule_halo" not in own:
        kind.rule_halo = property(_widest_window)
    if "_footprint" in own and "halo" not in own:
        kind.halo = property(lambda module: (module._footprint() or [None])[0])
        kind.grid = property(lambda module: module._footprint()[1])


def _widest_window(module: Any) -> int:
    """No such rule looked further than a window of windows."""
    window = getattr(module, "window", 1)
    return window if isinstance(window, int) else max(window)


def hook(module: Any, name: str) -> Any:
    """A method whose name a subclass of release 0.1.0 was free to use for a plain attribute."""
    found = getattr(module, name)
    return found if callable(found) else partial(getattr(type(module), name), module)


def with_spatial_ndim(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled state. Release 0.2.0 kept the number of axes as `spatial_dims`; 0.1.0 had none."""
    if "_spatial_ndim" in state:
        return state
    # The library set it before `learnable`. A later one is a subclass's own attribute.
    is_ours = (
        next((key for key in state if key in ("spatial_dims", "learnable")), "") != "learnable"
    )
    state = dict(state)
    state["_spatial_ndim"] = state.pop("spatial_dims", 2) if is_ours else 2
    return state
