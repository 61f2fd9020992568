"""The names that release 0.1.0 documented for subclasses, mapped to today's."""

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
