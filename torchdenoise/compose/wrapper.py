"""What the modules that are made of others share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..base import ImageModule, checked_module
from ..noise.profile import NoiseProfile

Run = Callable[[Any, Tensor, Any], Tensor]
"""Applies a part to an image with a σ."""


class Composite(ImageModule):
    """A module that calls its parts only through a `Run`, which lets `Tiled` tile each of them."""

    def _parts(self) -> list[nn.Module]:
        raise NotImplementedError

    def _through(self, run: Run, x: Tensor, sigma: Any) -> Tensor:
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        shared = name in ("sigma", "sigma_gain", "color", "learnable")
        if shared and name not in self._argument_names():
            raise AttributeError(
                f"{type(self).__name__} has no {name}; set that of the module in it"
            )
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        return checked_module(name, value) if name == "module" else value

    def _process(self, x: Tensor, sigma: Tensor | NoiseProfile | None) -> Tensor:
        return self._through(_call, x, sigma)


def _call(part: nn.Module, x: Tensor, sigma: Any) -> Tensor:
    return part(x) if sigma is None else part(x, sigma)


class Wrapper(Composite):
    """A `Composite` of one `module`, whose settings for σ it adopts."""

    module: Any

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def _parts(self) -> list[nn.Module]:
        return [self.module]

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.module._default_sigma(like)

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        return self.module._as_estimate(sigma)
