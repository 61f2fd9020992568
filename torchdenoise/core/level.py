"""The input of a shrinkage rule: one scale of an image."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..backend.records import values_with
from ..ops.axes import Sides
from ..ops.windows import window_mean


def _no_parents() -> Tensor:
    raise TypeError("pixels have no coarser level; only a WaveletDenoiser's levels have parents")


@dataclass
class Level:
    """The detail bands of one scale of a transform; or, for a plain `Denoiser`, the image itself.

    Args:
        values: `(N, C, bands, h, w)` coefficients or `(N, C, H, W)` pixels, with a depth before the
            height for volumes. Complex coefficients are given as the RMS of their two parts.
        sigma: The RMS that `values` would have from noise alone; broadcasts to `values`.
        pixels: The number of pixels per channel in the whole image, even if this is only a tile.
        dims: The number of spatial axes, which come last.
        index: The index of the level, where 0 is the finest.
        step: The distance between neighbouring coefficients, in pixels.
        spacing: The distance, in coefficients, at which their noise is almost independent.
        parts: The number of real components per value: 1, or 2 for a complex coefficient. It is 4
            for the dual-tree coefficients of a complex image.
        parents: Returns the next coarser level's values at the same positions, scaled to this
            level's noise. At the coarsest level it returns zeros.

    See Also:
        - `WaveletDenoiser`: Passes each level to its rule.
        - `Statistic`: Summarises a level over the whole image.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class Smooth(td.WaveletDenoiser):
        ...     def rule(self, level):
        ...         energy = level.window_mean(level.values.square(), 5)
        ...         return level.values * level.sigma**2 / (energy + level.sigma**2)
        >>> result = Smooth()(torch.tensor(pywt.data.camera()[:64, :64]))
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
        """Return a copy with the given fields replaced."""
        return Level(*values_with(self, fields))  # Torch 2.5 cannot trace a call of `type(self)`.

    def window_mean(self, values: Tensor, window: Sides) -> Tensor:
        """Return the local mean of `values` over a window of independent coefficients."""
        return window_mean(values, window, self.spacing, self.dims)

    def once(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """Return `function(level, *arguments)`, cached so that a statistic and the rule share it.

        The arguments must be the same at each call.
        """
        if function not in self._kept:
            self._kept[function] = function(self, *arguments)
        return self._kept[function]
