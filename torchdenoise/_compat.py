"""Everything that exists only so that programs and files of earlier releases keep working."""

import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A pickle names the module that defined each class or function when it was written.
_MOVED_MODULES = {
    f"{__package__}.{old}": f"{__package__}.{new}"
    for old, new in {
        "deblur.deblurrer": "deblur.common.deblurrer",
        "deblur.problem": "deblur.common.problem",
        "noise.estimate": "noise.mad",
        "noise.measure": "metrics",
        "noise.synthesise": "noise.synthesis",
        "pictures": "functional",
        "pictures.denoising": "functional.denoise",
    }.items()
}
# What release 0.1.0 told subclasses to define.
_RENAMED_HOOKS = {"_residual": "residual", "_rule": "rule", "_deconvolve": "deconvolve"}
# Settings that are newer than some stored modules. Those get 0, which is how they were tuned.
_ADDED_SETTINGS = {
    "AutoDenoiser": ["faint_signal"],
    "ForWaRD": ["feedback"],
    "PlugAndPlayDeconvolution": ["margin", "faint_signal"],
}
_ADDED_OPTIONS: dict[str, dict[str, Any]] = {
    "AutoDenoiser": {"noise": "auto", "chroma_strength": 1.0},
    "VarianceStabilized": {"noise": "poisson"},
}


class _MovedModuleFinder:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _MOVED_MODULES else None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = import_module(_MOVED_MODULES[module.__name__])
        vars(module)["__getattr__"] = partial(getattr, moved)


def install_moved_modules() -> None:
    sys.meta_path.append(_MovedModuleFinder())


def moved_from_auto(name: str) -> Any:
    """Release 0.1.0 defined `denoise` in the module `auto`."""
    if name != "denoise":
        raise AttributeError(f"module '{__package__}.auto' has no attribute {name!r}")
    return import_module(__package__).denoise


def count_as_denoiser(kind: Any) -> Any:
    """Up to release 0.2.0 a deblurrer was a `Denoiser`, which `isinstance` still reports."""
    return import_module(f"{__package__}.base").Denoiser.register(kind)


def adopt_former_names(kind: Any) -> None:
    """Complete a subclass that was written for release 0.1.0."""
    own = vars(kind)
    for former, name in _RENAMED_HOOKS.items():
        if former in own and name not in own:
            setattr(kind, name, own[former])
    if "per_band" in own and not hasattr(kind, "_per_band"):
        kind._per_band = own["per_band"]
    if "_rule" in own and "rule_halo" not in own:
        kind.rule_halo = property(_widest_window)
    if "_footprint" in own and "halo" not in own:
        kind.halo = property(lambda module: (module._footprint() or [None])[0])
        kind.grid = property(lambda module: (module._footprint() or [None, 1])[1])
    for former, name in _RENAMED_HOOKS.items():  # For a call through `super()`.
        if name in own and former not in own:
            setattr(kind, former, own[name])


def _widest_window(module: Any) -> int:
    """No rule of that release had a receptive field of more than two windows."""
    window = getattr(module, "window", 1)
    return window if isinstance(window, int) else max(window)


def hook(module: Any, name: str) -> Any:
    """A method whose name a subclass of release 0.1.0 was free to use for a plain attribute."""
    found = getattr(module, name)
    return found if callable(found) else partial(getattr(type(module), name), module)


def upgrade_unpickled(module: Any) -> None:
    """Give a module from an earlier release's pickle the attributes that it has today."""
    state, bases = vars(module), set(_library_bases(module))
    if "Transform" in bases and (gains := module._buffers.pop("gains", None)) is not None:
        module._non_persistent_buffers_set.discard("gains")
        state |= {"gains": tuple(map(tuple, gains.flatten(1).tolist())), "spatial_dims": 2}
    for base in bases & _ADDED_OPTIONS.keys():
        for name, value in _ADDED_OPTIONS[base].items():
            state.setdefault(name, value)
    if "ImageModule" not in bases:
        return
    for name in _added_settings(module):
        if name not in module.settings:
            like = next(iter(module.settings.values())).start
            setting = import_module(__package__).Tunable(name, 0, (), zero=True)
            module._register(module.learnable, setting.to(like))
    if "_spatial_ndim" in state:
        return
    # Release 0.2.0 set `spatial_dims` before `learnable`. A later one is a subclass's own.
    first = next((key for key in state if key in ("spatial_dims", "learnable")), None)
    state["_spatial_ndim"] = state.pop("spatial_dims") if first == "spatial_dims" else 2
    if "Tiled" in bases:
        state.setdefault("halo", None)
    if "AutoDenoiser" in bases:
        module._modules.pop("basis", None)
        module.shrinkage.color, state["_has_default_denoiser"] = "auto", True
    upgrade_loaded(module)


def upgrade_loaded(module: Any) -> None:
    """Files and older pickles do not record whether plug-and-play was given its denoiser."""
    if "PlugAndPlayDeconvolution" in _library_bases(module):
        is_learned = type(module.denoiser) is import_module(__package__).LearnedShrinkage
        module._has_default_denoiser = is_learned and module.denoiser.color == module.color


def upgrade_state_dict(module: Any, state: dict[str, Any], prefix: str) -> None:
    for name in _added_settings(module):
        if (like := state.get(f"{prefix}settings.{next(iter(module.settings))}.start")) is not None:
            for part in ("start", "shift"):
                state.setdefault(f"{prefix}settings.{name}.{part}", like.new_zeros(()))


def _added_settings(module: Any) -> list[str]:
    return [name for base in _library_bases(module) for name in _ADDED_SETTINGS.get(base, [])]


def _library_bases(module: Any) -> Iterator[str]:
    bases = type(module).__mro__
    return (base.__name__ for base in bases if base.__module__.startswith(f"{__package__}."))
