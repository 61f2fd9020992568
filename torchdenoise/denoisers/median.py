"""The median filter."""

from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.neighbours import window_median
from ..ops.survey import WHOLE, Survey
from .window import WindowFilter


class MedianFilter(WindowFilter):
    """Replaces each pixel by the median of its window, as `scipy.ndimage.median_filter` does.

    It is the method for impulses and dead pixels. Those strike single channels, so `color` is
    `"independent"` by default. It needs no σ and has nothing to learn.

    >>> import torch
    >>> MedianFilter()(torch.tensor([[1, 1, 1], [1, 99, 1], [1, 1, 1]])).max()
    tensor(1)
    """

    _uses_sigma = False

    def __init__(
        self,
        window: int = 3,
        *,
        sigma: Numbers | None = None,
        color: str = "independent",
        learnable: Learnable = False,
    ) -> None:
        super().__init__(sigma, color, learnable)
        self.window = window

    def _on_tile(self, x: Tensor, sigma: Tensor | None, survey: Survey = WHOLE) -> Tensor:
        if self.color == "auto" and x.shape[1] == 3:
            return super()._on_tile(x, sigma, survey)
        # Not by way of a residual: subtracting a huge impulse from itself would round the median.
        return window_median(x, self.window)

    def _residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x - window_median(x, self.window)
