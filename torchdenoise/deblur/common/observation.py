"""A blurred image together with its masks of missing and saturated pixels."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...base import Measurements
from ...inputs.images import as_float, mask_union, none_if_empty
from ...ops.axes import spatial_axes
from ...ops.color import identity
from ...ops.windows import dilate
from ...preprocess.missing import fill_smoothly, find_missing
from ...preprocess.saturation import find_glare
from ...tiling.slices import map_tensors

# A saturated pixel counts as an exact value with this weight: it may be a noiseless flat region.
_SATURATED_WEIGHT = 0.03


class Observation(NamedTuple):
    """Float `(N, C, H, W)` images, and maps of the same shape. None stands for an empty map.

    Attributes:
        pixels: The images, with missing pixels filled in smoothly.
        missing: The mask of pixels that were NaN or infinite, or are hidden by glare.
        saturated: The mask of pixels whose value is only a lower bound.
        glare: The light that was subtracted: lamps and reflections far above the saturation level.
    """

    pixels: Tensor
    missing: Tensor | None = None
    saturated: Tensor | None = None
    glare: Tensor | None = None

    def mask_residual(self, residual: Tensor) -> Tensor:
        """Zero the residual at missing pixels, and damp its negative part at saturated ones."""
        if self.saturated is not None:
            damped = F.leaky_relu(residual, _SATURATED_WEIGHT)
            residual = torch.where(self.saturated, damped, residual)
        return residual if self.missing is None else residual.masked_fill(self.missing, 0)

    def for_noise_estimation(self) -> Tensor:
        """Return the pixels with missing regions made constant, so the estimator ignores them."""
        pixels = self.pixels.detach()
        if self.missing is None:
            return pixels
        darkest = pixels.amin(spatial_axes(pixels), keepdim=True)
        return torch.where(dilate(~self.missing, 3, pixels), pixels, darkest)


def observe(
    x: Tensor, measurements: Measurements, part: Callable[[Tensor], Tensor] = identity
) -> Observation:
    """Return the observation of the region that `part` crops from the images."""
    if measurements.observation is not None:
        return map_tensors(part, measurements.observation)
    x, saturation = as_float(part(x)), measurements.saturation
    missing = find_missing(x)
    x = x if missing is None else fill_smoothly(x, missing)
    saturated = None if saturation.threshold is None else none_if_empty(x >= saturation.threshold)
    if saturated is None:
        return Observation(x, missing)
    glare = find_glare(x.detach(), saturated, saturation, measurements.psf)
    if glare is None:
        return Observation(x, missing, saturated)
    missing = mask_union(missing, glare)
    pixels = fill_smoothly(x, missing)
    return Observation(pixels, missing, saturated, (x - pixels).relu())
