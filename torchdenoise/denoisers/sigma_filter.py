"""The sigma filter of Lee (1983)."""

import torch
from torch import Tensor

from ..backend.dispatch import checkpointed, primitive
from ..core.settings import Learnable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides
from ..ops.neighbours import neighbours
from ..ops.steps import step_function
from ..tunable import Tunable
from .window import WindowFilter


def sums_within_limit(
    x: Tensor, limit: Tensor, total: Tensor, count: Tensor, *others: Tensor
) -> tuple[Tensor, Tensor]:
    """Add each difference from `others` that is below `limit` to `total`, and count it."""
    for other in others:
        difference = x - other
        similar = 1 - step_function(difference.detach().abs(), limit)
        total, count = total.addcmul(similar, difference), count + similar
    return total, count


@primitive(backward="kernel")
@checkpointed
def sigma_filter_residual(x: Tensor, limit: Tensor, window: Sides) -> Tensor:
    """Return each pixel minus the mean of its window's pixels that are within `limit` of it."""
    start = torch.zeros_like(x), torch.ones_like(x)
    total, count = sums_within_limit(x, limit, *start, *neighbours(x, window, 1, x.ndim - 2))
    return total / count


@with_shared_arguments
class SigmaFilter(WindowFilter):
    """Averages the pixels of each window that lie within `threshold`·σ of its centre.

    Lee's setting is `threshold=2`.

    Args:
        threshold: The maximum difference from the centre's value, in units of σ.

    Learnable: `sigma`, `threshold`.

    Notes:
        It is about as fast as `WaveletThreshold`, and its run time grows with the area of the
        window. Change `threshold` first; larger values smooth more. It keeps impulses, because they
        differ from all their neighbours by more than the threshold.

    See Also:
        - `BilateralFilter`: Has smooth weights, and is more accurate on strong noise.
        - `ImpulseFilter`: Removes impulses beforehand.

    References:
        - Jong-Sen Lee, "Digital image smoothing and the sigma filter". Computer Vision, Graphics,
          and Image Processing, 24(2), 255–269, 1983. doi:10.1016/0734-189X(83)90047-6.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.SigmaFilter(window=7, threshold=2)(noisy, sigma=0.1)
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
        setting = Tunable("threshold", threshold, ())
        super().__init__(sigma, color, learnable, setting, spatial_dims=spatial_dims)
        self.window = window

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return sigma_filter_residual(x, sigma * self.setting("threshold", x), self.window)
