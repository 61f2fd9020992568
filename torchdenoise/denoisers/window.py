"""The base class of the sliding-window filters."""

from typing import Any

from ..base.denoiser import Denoiser
from ..core.settings import overridable
from ..inputs.arguments import MAX_WINDOW_SAMPLES, for_each_axis, limit_product, odd
from ..ops.axes import Sides, max_side, per_axis


class WindowFilter(Denoiser):
    """A `Denoiser` with a `window`: one size, or one per axis."""

    window: Sides
    _is_separable = False  # If True, the cost grows with the window's sides, not with its area.

    def _checked(self, name: str, value: Any) -> Any:
        if name == "window":
            window = for_each_axis(name, value, self._spatial_ndim, odd)
            if not self._is_separable:
                sides = per_axis(window, self._spatial_ndim)
                limit_product("the number of pixels in the window", sides, MAX_WINDOW_SAMPLES)
            return window
        return super()._checked(name, value)

    @overridable
    def halo(self) -> int:
        return max_side(self.window) // 2
