"""What happens before and after a module, alike for `denoise`, Dask and the command line."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..base.module import ImageModule
from ..inputs.arguments import short_repr
from ..inputs.images import as_batch, as_float, from_batch, is_integer, mask_union, nodata_mask
from ..noise.working_range import find_fill_values
from ..preprocess.missing import fill_by_mirroring, find_missing, select
from ..tiling.groups import join_batch, split_batch
from .checks import (
    check_is_magnitude,
    has_few_levels,
    range_warnings,
    rounding_loses_signal,
    sigma_warnings,
)
from .containers import channels_first, unpack


class PreparedImage:
    """Fills the missing pixels of channels-first images, and later puts them back in the result.

    Attributes:
        pixels: What to restore: the images with no missing pixels, as floats if rounding matters.
        missing: Where they were NaN, infinite, `masked`, `nodata` or a fill value; None if nowhere.
        warnings: What the user should be told so far.
    """

    def __init__(
        self, x: Tensor, dims: int, masked: Tensor | None = None, nodata: float | None = None
    ) -> None:
        self.original, self.dims, self.nodata = x, dims, nodata
        self.missing = find_missing(x, mask_union(masked, self._is_nodata(x)))
        self.warnings: list[str] = []
        self.missing = mask_union(self.missing, self._undeclared_fill(x))
        filled = fill_by_mirroring(x, self.missing)
        # With floats, `finish` can see what rounding loses.
        self.pixels = as_float(filled) if has_few_levels(filled, dims) else filled
        self.warnings += range_warnings(filled, dims)

    def images(self, module: ImageModule, sigma: Any) -> list[tuple[Any, ...]]:
        """Each image as a batch of one, with its part of σ in the form that `module` works with."""
        noise = self.checked_noise(module, sigma)
        batch = as_batch(self.pixels, "image", self.dims, complex_ok=True)
        return split_batch(batch, noise, singly=True) if batch.numel() else []

    def checked_noise(self, module: ImageModule, sigma: Any) -> Any:
        sigma = module._default_sigma(torch.empty(())) if sigma is None else sigma
        kind = getattr(module, "noise", "auto")
        check_is_magnitude(self.pixels, kind, self.dims)
        if kind != "speckle":  # Its σ is relative.
            self.warnings += sigma_warnings(self.pixels, sigma, self.dims)
        return module._noise_for(self.pixels, sigma)

    def with_nan(self) -> Tensor:
        """The pixels, for a module that fills in the missing ones by itself."""
        if self.missing is None:
            return self.pixels
        return as_float(self.pixels).masked_fill(self.missing, torch.nan)

    def finish(self, results: list[Tensor], remedy: str = "pass the image as floats") -> Tensor:
        """The results for all `images`, in the original's shape and dtype."""
        x = self.original
        if not results:
            return x.clone()
        exact = join_batch(results).reshape(x.shape)
        if exact.dtype != x.dtype:
            exact = select(self.missing, as_float(self.pixels), exact)
        result = from_batch(exact, x)
        is_rounded = self.pixels.dtype != x.dtype
        if is_rounded and remedy and rounding_loses_signal(self.pixels, exact, result, self.dims):
            message = f"rounding the result to whole numbers loses much of its signal; {remedy}"
            self.warnings.append(message)
        # A valid pixel must not come to look missing. It gets the next integer, or its old value.
        if self.nodata is not None and is_integer(x):
            nearest = from_batch(as_float(x).clamp(self.nodata - 1, self.nodata + 1), x)
            result = select(self._is_nodata(result), nearest, result)
        return select(mask_union(self.missing, self._is_nodata(result)), x, result)

    def _undeclared_fill(self, x: Tensor) -> Tensor | None:
        if is_integer(x):
            return None
        known = x if self.missing is None else x.masked_fill(self.missing, 0)
        fill = find_fill_values(as_batch(known, "image", self.dims, complex_ok=True))
        if fill is None:
            return None
        fill = fill.reshape(x.shape)
        paired = fill & (fill.roll(1, -1) | fill.roll(1, -2))
        if 4 * paired.sum() < fill.sum():  # Isolated ones are hot pixels, which are kept anyway.
            return fill
        self.warnings.append(
            f"the value {x[fill][0].item():.6g} is so far beyond all others that it is taken to "
            "mark missing pixels, which are unchanged. Give it as nodata to confirm that"
        )
        return fill

    def _is_nodata(self, x: Tensor) -> Tensor | None:
        if self.nodata is None:
            return None
        if not isinstance(self.nodata, Real) or isinstance(self.nodata, bool):
            raise TypeError(f"nodata must be a number; got {short_repr(self.nodata)}")
        if x.dtype == torch.bfloat16:  # NumPy has no such dtype.
            return x == self.nodata
        return torch.from_numpy(nodata_mask(x.numpy(force=True), self.nodata)).to(x.device)


def prepare(
    image: Any, sigma: Any, axis: int | None, nodata: float | None, dims: int
) -> tuple[PreparedImage, Any, Callable[[Tensor], Any]]:
    """From a user's image: also σ with its channels first, and what makes a result of that kind."""
    x, masked, pack = unpack(image, axis, dims)
    axis = axis if hasattr(image, "ndim") else None  # A PIL image has no axes to name.
    return PreparedImage(x, dims, masked, nodata), channels_first(sigma, axis, x.ndim, dims), pack
