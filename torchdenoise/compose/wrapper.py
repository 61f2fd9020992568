"""What the modules that wrap one other module share."""

from torch import Tensor, nn

from ..base import ImageModule


def checked_module(name: str, module: object) -> ImageModule:
    if not isinstance(module, ImageModule):
        raise TypeError(
            f"{name} must be a torchdenoise module, such as td.MixedPriorBayes(); got {module!r}"
        )
    return module


class Wrapper(ImageModule):
    """An `ImageModule` around `module`, whose settings for σ it adopts."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = checked_module("module", module)

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.module._default_sigma(like)

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        return self.module._as_estimate(sigma)
