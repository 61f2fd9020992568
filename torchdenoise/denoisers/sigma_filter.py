"""The sigma filter of Lee (1983)."""

import torch
from torch import Tensor

from ..backend.seam import primitive, recomputed
from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.axes import Sides
from ..ops.neighbours import neighbours
from ..ops.steps import reaches
from ..tunable import Tunable
from .window import WindowFilter


@recomputed
@primitive(when=lambda x, limit, window: limit.shape[-2:] == (1, 1))
def mean_difference_within(x: Tensor, limit: Tensor, window: Sides) -> Tensor:
    """Each pixel less the mean of those in its window that differ from it by less than `limit`."""
    total, count = torch.zeros_like(x), torch.ones_like(x)
    for neighbour in neighbours(x, window, 1, x.ndim - 2):
        difference = x - neighbour
        alike = 1 - reaches(difference.detach().abs(), limit)
        total, count = total.addcmul(alike, difference), count + alike
    return total / count


class SigmaFilter(WindowFilter):
    """Averages the pixels of each window that lie within `threshold`·σ of its centre.

    Lee's setting is `threshold=2`. Learnable: `sigma`, `threshold`.

    >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
    >>> bool(SigmaFilter()(noisy).std() < 0.06)
    True
    """

    def __init__(
        self,
        window: Sides = 5,
        *,
        threshold: Numbers = 3.0,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(
            sigma, color, learnable, Tunable("threshold", threshold, ()), spatial_dims=spatial_dims
        )
        self.window = window

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return mean_difference_within(x, sigma * self.setting("threshold", x), self.window)
