"""What the filters that look at one square window share."""

from typing import Any

from ..base import Denoiser
from ..inputs.arguments import odd


class WindowFilter(Denoiser):
    """A `Denoiser` that looks no further than a `window` of pixels."""

    window: int

    def _checked(self, name: str, value: Any) -> Any:
        return odd(name, value) if name == "window" else super()._checked(name, value)

    @property
    def halo(self) -> int:
        return self.window // 2
