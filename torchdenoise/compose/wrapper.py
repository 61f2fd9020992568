"""What the modules that wrap one other module share."""

from torch import Tensor, nn

from ..base import ImageModule, checked_module


class Wrapper(ImageModule):
    """An `ImageModule` around `module`, whose settings for σ it adopts."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = checked_module("module", module)

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.module._default_sigma(like)

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        return self.module._as_estimate(sigma)
