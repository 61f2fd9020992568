"""How the arguments of a module are checked, assigned, made learnable and printed."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._compat import upgrade_state_dict, upgrade_unpickled
from ..inputs.arguments import short_repr
from ..tunable import Tunable

Learnable = bool | str | Iterable[str]


def overridable(derive: Callable[[Any], Any]) -> Any:
    """Make a property that is read-only, except that a user's subclass may assign to it."""
    name = derive.__name__

    def getter(module: Any) -> Any:
        return module.__dict__[name] if name in module.__dict__ else derive(module)

    def setter(module: Any, value: Any) -> None:
        if not type(module).__module__.startswith("torchdenoise."):
            module.__dict__[name] = value
        elif value != derive(module):
            raise AttributeError(
                f"{name} cannot be set on this {type(module).__name__}, as it is derived from the "
                "constructor's arguments. Make a new one"
            )

    return property(getter, setter, doc=derive.__doc__)


class Configurable(nn.Module):
    """Stores each constructor argument under its name, and the learnable ones in `settings`."""

    _weights: ClassVar[tuple[str, ...]] = ()  # Other names that `learnable` accepts.
    _learned_if_named: ClassVar[tuple[str, ...]] = ()  # Names that `learnable=True` leaves out.
    # Maps a renamed setting to its original name, under which it is still stored.
    _stored_as: ClassVar[Mapping[str, str]] = {}

    def __init__(self) -> None:
        super().__init__()
        self.settings: Any = nn.ModuleDict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_unpickled(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        upgrade_state_dict(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def setting(self, name: str, like: Tensor) -> Tensor:
        """Return the value of a setting, in the dtype and on the device of `like`."""
        return self.settings[name if name in self.settings else self._stored_as[name]](like)

    def _register(self, learnable: Learnable, *settings: Tunable) -> None:
        self.settings.update({self._stored_as.get(s.name, s.name): s for s in settings})
        self.learnable = self._to_learn(learnable)
        for setting in settings:
            if self._learns(setting.handle):
                setting.make_learnable()

    def _to_learn(self, learnable: Learnable) -> bool | tuple[str, ...]:
        if isinstance(learnable, bool):
            return learnable
        if not isinstance(learnable, Iterable):
            raise TypeError(
                f"learnable must be True, False or a tuple of names; got {short_repr(learnable)}"
            )
        handles = {setting.name: setting.handle for setting in self.settings.values()}
        known = [*handles.values(), *self._weights]
        handles |= {former: name for name, former in self._stored_as.items()}
        names = [learnable] if isinstance(learnable, str) else learnable
        chosen = tuple(handles.get(name, name) for name in names)
        if unknown := [name for name in chosen if name not in known]:
            raise ValueError(
                f"learnable names {unknown}, but {type(self).__name__} can learn only {known}"
            )
        return chosen

    def _learns(self, name: str) -> bool:
        if isinstance(self.learnable, bool):
            return self.learnable and name not in self._learned_if_named
        return name in self.learnable

    def __getattr__(self, name: str) -> Any:
        modules = self.__dict__["_modules"] if "_modules" in self.__dict__ else {}  # noqa: SIM401
        stored = type(self)._stored_as.get(name, name)
        if "settings" in modules and stored in modules["settings"]:
            return modules["settings"][stored].read()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Validate and apply a new setting or option, or raise an error if it cannot change."""
        if torch.compiler.is_dynamo_compiling():  # It must take effect before the next call runs.
            return torch.compiler.disable(Configurable.__setattr__)(self, name, value)
        settings = self.__dict__.get("_modules", {}).get("settings", {})
        if (stored := self._stored_as.get(name, name)) in settings:
            settings[stored].write(value)
        elif "learnable" not in self.__dict__ or not self._is_fixed(name):
            super().__setattr__(name, self._checked(name, value))
        elif not self._is_unchanged(name, value):
            handle = name.removesuffix("_gain")
            others = [setting.name for setting in settings.values() if setting.handle == handle]
            raise AttributeError(
                f"{name} cannot be set on this {type(self).__name__}. "
                f"{f'Set {others[0]}, or make' if others else 'Make'} a new one with {handle}="
            )

    def _is_fixed(self, name: str) -> bool:
        """Whether a new value would change the transform, the settings, or what is learnable."""
        if isinstance(found := getattr(type(self), name, None), property):
            return found.fset is None
        handles = [setting.handle for setting in self.settings.values()]
        return name in ("sigma", "learnable") or name.removesuffix("_gain") in handles

    def _is_unchanged(self, name: str, value: Any) -> bool:
        if name == "learnable":
            return self._to_learn(value) == self.learnable
        return isinstance(value, str | int | None) and getattr(self, name, ...) == value

    def _checked(self, name: str, value: Any) -> Any:
        """Validate an attribute and return the value to store. Every assignment calls this."""
        return value

    def _arguments(self) -> dict[str, Any]:
        """Return the current values of the constructor's arguments."""
        names = [name for name in self._argument_names() if name not in self._stored_as.values()]
        found = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return {name: v for name, v in found.items() if name != "spatial_dims" or v != 2}

    def _argument_names(self) -> list[str]:
        parameters = inspect.signature(type(self)).parameters.values()
        return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]

    def __repr__(self) -> str:
        gains = [name for name in self.settings if name not in self._stored_as.values()]
        shown = self._arguments() | {name: getattr(self, name) for name in gains}
        parts = [f"{name}={_format_value(value)}" for name, value in shown.items()]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= 100 and "\n" not in line:
            return line
        indented = "".join(f"\n{part}," for part in parts).replace("\n", "\n  ")
        return f"{type(self).__name__}({indented}\n)"


def _format_value(value: Any) -> str:
    if isinstance(value, tuple) and any(isinstance(item, nn.Module) for item in value):
        return "".join(["[", *(f"\n{item!r}," for item in value)]).replace("\n", "\n  ") + "\n]"
    if not isinstance(value, Tensor):
        return repr(value)
    if value.is_meta or value.numel() > 48:
        return f"<tensor of shape {tuple(value.shape)}>"
    if value.ndim == 0 or bool((value == value.flatten()[0]).all()):
        return f"{float(value.detach().flatten()[0]):.4g}"
    rows = (",\n " if value.ndim == 2 else ", ").join(map(_format_value, value))
    return f"[{rows}]"
