"""What a rule sees of an image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..backend.records import with_fields
from ..ops.axes import Sides
from ..ops.windows import window_mean


def _no_parents() -> Tensor:
    raise TypeError("pixels have no coarser level; only a WaveletDenoiser's levels have parents")


@dataclass
class Level:
    """The detail bands of one scale of a transform; or, for a plain `Denoiser`, the image itself.

    Args:
        values: `(N, C, bands, h, w)` coefficients, and of complex ones their root mean square part;
            or `(N, C, H, W)` pixels. Volumes have a depth before the height.
        sigma: The root mean square that noise alone would give them; broadcasts to `values`.
        pixels: How many pixels a channel of the whole image has, of which this may be a tile.
        dims: How many of the last axes are spatial.
        index: 0 for the finest level.
        step: How many pixels apart the coefficients lie.
        spacing: How far apart coefficients lie whose noise is all but independent.
        parts: The real numbers behind each value: 1, or 2 for a complex coefficient.
        parents: Gives the next coarser level's values at the same places, scaled to this level's
            noise; zeros at the coarsest.

    Examples:
        >>> import torch, torchdenoise as td
        >>> class Smooth(td.WaveletDenoiser):
        ...     def rule(self, level):
        ...         energy = level.window_mean(level.values.square(), 5)
        ...         return level.values * level.sigma**2 / (energy + level.sigma**2)
        >>> result = Smooth()(torch.rand(64, 64))
    """

    values: Tensor
    sigma: Tensor
    pixels: int
    dims: int = 2
    index: int = 0
    step: int = 1
    spacing: int = 1
    parts: int = 1
    parents: Callable[[], Tensor] = _no_parents

    def __post_init__(self) -> None:
        self._kept: dict[Callable[..., Tensor], Tensor] = {}

    def changed(self, **fields: Any) -> "Level":
        """A copy with these fields."""
        return with_fields(self, **fields)

    def window_mean(self, values: Tensor, window: Sides) -> Tensor:
        """The mean of `values` over a window of independent coefficients around each."""
        return window_mean(values, window, self.spacing, self.dims)

    def once(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """`function(level, *arguments)`, kept so that a statistic and the rule share the work.

        The arguments must be the same at each call.
        """
        if function not in self._kept:
            self._kept[function] = function(self, *arguments)
        return self._kept[function]
