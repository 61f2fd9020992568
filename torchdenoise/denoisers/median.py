"""The median filter."""

from torch import Tensor

from ..base.measurements import Measurements
from ..core.settings import Learnable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float, from_batch
from ..ops.axes import Sides
from ..ops.neighbours import window_median
from ..tiling.tiles import Tile
from .window import WindowFilter


@with_shared_arguments
class MedianFilter(WindowFilter):
    """Replaces each pixel by the median of its window, as `scipy.ndimage.median_filter` does.

    It suits impulse noise and dead pixels. These affect single channels, so `color` is
    `"independent"` by default. It needs no σ and has nothing to learn.

    Args:
        sigma: Ignored, as the method needs none.
        learnable: Has no effect, as there is nothing to learn.

    Notes:
        With the default window, this is the fastest filter in the library. Raise `window` only if
        impulses remain, because a larger window removes more detail and takes longer.

    See Also:
        - `ImpulseFilter`: Replaces only the corrupted pixels, which keeps much more detail.
        - `LocalWiener`: A fast filter for Gaussian noise.

    Examples:
        >>> import torch, torchdenoise as td
        >>> td.MedianFilter()(torch.tensor([[1, 1, 1], [1, 99, 1], [1, 1, 1]]))
        tensor([[1, 1, 1],
                [1, 1, 1],
                [1, 1, 1]])
    """

    _uses_sigma = False
    _needs_working_range = False  # It takes no powers, and an impulse may be of any size.

    def __init__(
        self,
        window: Sides = 3,
        *,
        sigma: Numbers | None = None,
        color: str = "independent",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(sigma, color, learnable, spatial_dims=spatial_dims)
        self.window = window

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x - window_median(x, self.window, x.ndim - 2)

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        if measurements.is_opponent():
            return super()._apply_to_tile(x, measurements, tile)
        # Skip the residual: subtracting it from a huge impulse would lose the median to rounding.
        part = tile.of(x)
        return from_batch(window_median(as_float(part), self.window, x.ndim - 2), part)
