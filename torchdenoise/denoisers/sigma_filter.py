"""The sigma filter of Lee (1983)."""

from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.neighbours import mean_difference_within
from ..tunable import Tunable
from .window import WindowFilter


class SigmaFilter(WindowFilter):
    """Averages the pixels of each window that lie within `threshold`·σ of its centre.

    Lee's setting is `threshold=2`. Learnable: `sigma`, `threshold`.

    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
    >>> bool(SigmaFilter()(noisy).std() < 0.06)
    True
    """

    def __init__(
        self,
        window: int = 5,
        *,
        threshold: Numbers = 3.0,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        super().__init__(sigma, color, learnable, Tunable("threshold", threshold, ()))
        self.window = window

    def _residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return mean_difference_within(x, sigma * self.settings["threshold"](x), self.window)
