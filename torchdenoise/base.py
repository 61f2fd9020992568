"""The contract that every module keeps: shapes, dtypes, σ, colour and learnable settings."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .inputs.arguments import Numbers, brief, choice
from .inputs.images import as_batch, from_batch, per_image, to_batch, working_dtype
from .noise.estimate import white_sigma
from .noise.profile import NoiseProfile
from .ops.channels import take_away
from .ops.color import BASIS, opponent_sigma, to_opponent
from .ops.groups import in_groups
from .ops.survey import WHOLE, Survey
from .tunable import Tunable

Learnable = bool | str | Iterable[str]
Residual = Callable[[Tensor, Tensor], Tensor]


class ImageModule(nn.Module):
    """A module that maps images to images of the same shape, dtype and device.

    A subclass implements `_process`, stores each constructor argument under its own name, and
    hands those that can be learned to `_register`.
    """

    _takes_profile = False
    _weights: tuple[str, ...] = ()  # What else `learnable` may name, for the subclass to handle.

    def __init__(self) -> None:
        super().__init__()
        self.settings: Any = nn.ModuleDict()

    def forward(self, x: Tensor, sigma: Numbers | NoiseProfile | None = None) -> Tensor:
        """Process `(H, W)` or `(..., C, H, W)` images whose noise has standard deviation `sigma`.

        `sigma` is in the units of `x`: a number, one value per image, or a tensor that broadcasts
        to `x`. Without it, the constructor's is used, or else an estimate per image and channel.
        """
        batch = to_batch(x)
        noise = self._noise_for(x, sigma)
        if batch.numel() == 0:
            return x.clone()
        with full_precision(batch.device.type):
            return from_batch(self._process(batch, noise), x)

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        """The result for a float `(N, C, H, W)` batch, and what `_noise_for` made of its σ."""
        raise NotImplementedError

    def _noise_for(self, x: Tensor, sigma: Any) -> Tensor | NoiseProfile | None:
        """The σ of the call or the constructor, with four axes; or a profile; or None."""
        like = x.new_empty((), dtype=working_dtype(x))
        if not isinstance(sigma, NoiseProfile):
            sigma = self._default_sigma(like) if sigma is None else sigma
            return None if sigma is None else per_image(sigma, x)
        if not self._takes_profile:
            raise TypeError(
                f"sigma is a noise profile, which {type(self).__name__} cannot use. Give it to a "
                "wavelet denoiser or LearnedShrinkage, or give a number here"
            )
        return sigma.checked_for(as_batch(x).shape, like)

    def _footprint(self) -> tuple[int, int] | None:
        """For `Tiled`: how far a pixel's result looks, and the shift that the module commutes with.

        A module that gives these also has `_on_tile(x, sigma, survey)`.
        """
        return None

    def _measured(self, x: Tensor) -> NoiseProfile | None:
        """For `Tiled`: the noise of a whole image, if the module does not survey it in tiles."""
        return None

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.settings["sigma"](like) if "sigma" in self.settings else None

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        """A σ worked out by us or a wrapper, times the gain that this module has learned."""
        return (
            sigma * self.settings["sigma_gain"](sigma) if "sigma_gain" in self.settings else sigma
        )

    def _register(self, learnable: Learnable, *settings: Tunable) -> None:
        self.settings.update({setting.name: setting for setting in settings})
        self.learnable = self._to_learn(learnable)
        for setting in settings:
            if self._learns(setting.handle):
                setting.make_learnable()

    def _to_learn(self, learnable: Learnable) -> bool | tuple[str, ...]:
        if isinstance(learnable, bool):
            return learnable
        if not isinstance(learnable, Iterable):
            raise TypeError(
                f"learnable must be True, False or a tuple of names; got {brief(learnable)}"
            )
        handles = {setting.name: setting.handle for setting in self.settings.values()}
        known = [*handles.values(), *self._weights]
        names = [learnable] if isinstance(learnable, str) else learnable
        chosen = tuple(handles.get(name, name) for name in names)
        if unknown := [name for name in chosen if name not in known]:
            raise ValueError(
                f"learnable names {unknown}, but {type(self).__name__} can learn only {known}"
            )
        return chosen

    def _learns(self, name: str) -> bool:
        return self.learnable if isinstance(self.learnable, bool) else name in self.learnable

    def __getattr__(self, name: str) -> Any:
        settings = (
            self.__dict__["_modules"].get("settings") if "_modules" in self.__dict__ else None
        )
        if settings is not None and name in settings:
            return settings[name].read()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting or option is checked and takes effect, or is refused."""
        settings = self.__dict__.get("_modules", {}).get("settings", {})
        if name in settings:
            settings[name].write(value)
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
        """Whether a new value would change the transform, the settings, or which of them learn."""
        if isinstance(found := getattr(type(self), name, None), property):
            return found.fset is None
        handles = [setting.handle for setting in self.settings.values()]
        return name in ("sigma", "learnable") or name.removesuffix("_gain") in handles

    def _is_unchanged(self, name: str, value: Any) -> bool:
        if name == "learnable":
            return self._to_learn(value) == self.learnable
        return isinstance(value, str | int | None) and getattr(self, name, ...) == value

    def _checked(self, name: str, value: Any) -> Any:
        """An attribute's value as it is kept. The constructor's and later ones all pass here."""
        return value

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments at their present values."""
        return {name: getattr(self, name) for name in self._argument_names()}

    def _argument_names(self) -> list[str]:
        return list(inspect.signature(type(self)).parameters)

    def __repr__(self) -> str:
        shown = self._arguments() | {name: getattr(self, name) for name in self.settings}
        parts = [f"{name}={_shown(value)}" for name, value in shown.items()]
        line = f"{type(self).__name__}({', '.join(parts)})"
        if len(line) <= 100 and "\n" not in line:
            return line
        indented = "".join(f"\n{part}," for part in parts).replace("\n", "\n  ")
        return f"{type(self).__name__}({indented}\n)"


class Denoiser(ImageModule):
    """An `ImageModule` that works out σ and denoises colour as luminance and chroma.

    A subclass implements `_residual`, the part of the image to take away.
    """

    sigma: Any
    _uses_sigma = True
    _group: int | None = None  # Pixels at a time, for a method with many temporaries.

    def __init__(
        self, sigma: Numbers | None, color: str, learnable: Learnable, *settings: Tunable
    ) -> None:
        super().__init__()
        self.color = color
        if sigma is None:
            self.sigma = None
            noise = [Tunable("sigma_gain", 1.0, ())] if self._uses_sigma else []
        else:
            noise = [Tunable("sigma", sigma, zero=True)]
        self._register(learnable, *noise, *settings)

    def _checked(self, name: str, value: Any) -> Any:
        return choice(name, value, ("auto", "independent")) if name == "color" else value

    def _residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        """What to subtract from `(N, C, H, W)` channels, each with its own independent noise.

        The result must be a new tensor, as its memory is used again.
        """
        raise NotImplementedError

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        return in_groups(self._on_tile, x, sigma, most=self._group)

    def _on_tile(self, x: Tensor, sigma: Any, survey: Survey = WHOLE) -> Tensor:
        return self._subtract(self._residual, x, sigma, self.color == "auto", survey)

    def _subtract(
        self, residual: Residual, x: Tensor, sigma: Tensor | None, mix: bool, survey: Survey = WHOLE
    ) -> Tensor:
        """Take `residual` from `x`: from its luminance and chroma, if `mix` and it has them."""
        if not mix or x.shape[1] != 3:
            return take_away(x, residual(x, self._estimate(x, survey) if sigma is None else sigma))
        channels = to_opponent(x)
        sigma = self._estimate(channels, survey) if sigma is None else opponent_sigma(sigma)
        return take_away(x, residual(channels, sigma), BASIS)

    def _estimate(self, x: Tensor, survey: Survey = WHOLE) -> Tensor:
        if not self._uses_sigma:
            return x.new_ones((1, 1, 1, 1))
        # Detached: a median would put the whole gradient of σ on a handful of pixels.
        return self._as_estimate(white_sigma(x.detach(), survey))


class MultiscaleDenoiser(Denoiser):
    """A `Denoiser` that can also follow a profile, whose noise differs from scale to scale."""

    _takes_profile = True

    def _residual(
        self, x: Tensor, sigma: Tensor, spectrum: Tensor | None = None, survey: Survey = WHOLE
    ) -> Tensor:
        """`spectrum` is `(N, C, SCALES)`: each scale's variance in units of σ². None is white."""
        raise NotImplementedError

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        return (
            self._on_tile(x, sigma)
            if isinstance(sigma, NoiseProfile)
            else super()._process(x, sigma)
        )

    def _on_tile(self, x: Tensor, sigma: Any, survey: Survey = WHOLE) -> Tensor:
        residual = partial(self._residual, survey=survey)
        if not isinstance(sigma, NoiseProfile):
            return self._subtract(residual, x, sigma, self.color == "auto", survey)
        channels = to_opponent(x) if sigma.opponent else x
        level = self._as_estimate(sigma.sigma_map(channels.detach()))
        removed = in_groups(residual, channels, level, sigma.spectrum)
        return take_away(x, removed, BASIS if sigma.opponent else None)


def checked_module(name: str, module: object) -> ImageModule:
    if not isinstance(module, ImageModule):
        raise TypeError(
            f"{name} must be a torchdenoise module, such as td.LocalWiener(); got {brief(module)}"
        )
    return module


def full_precision(device_type: str) -> AbstractContextManager[Any]:
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return nullcontext()


def _shown(value: Any) -> str:
    if isinstance(value, tuple) and any(isinstance(item, nn.Module) for item in value):
        return "".join(["[", *(f"\n{item!r}," for item in value)]).replace("\n", "\n  ") + "\n]"
    if not isinstance(value, Tensor):
        return repr(value)
    if value.is_meta or value.numel() > 48:
        return f"<tensor of shape {tuple(value.shape)}>"
    if value.ndim == 0 or bool((value == value.flatten()[0]).all()):
        return f"{float(value.detach().flatten()[0]):.4g}"
    rows = (",\n " if value.ndim == 2 else ", ").join(map(_shown, value))
    return f"[{rows}]"
