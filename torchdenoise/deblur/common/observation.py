"""What a blurred image tells of the scene, given that some pixels are missing or saturated."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from ...base import Measurements
from ...inputs.images import as_float, mask_union, unless_empty
from ...ops.axes import spatial_axes
from ...ops.color import identity
from ...ops.windows import dilate
from ...preprocess.missing import fill_smoothly, find_missing
from ...preprocess.saturation import find_glare
from ...tiling.slices import map_tensors

_LEAK = 0.03  # The weight of a saturated pixel as an exact value. It may be a noiseless plateau.


class Observation(NamedTuple):
    """Float `(N, C, H, W)` images, and maps of their shape. A map that is None is empty.

    Attributes:
        pixels: With a smooth guess for those that are missing.
        missing: Where they were NaN or infinite, or are hidden by glare.
        saturated: Where they are only a lower bound on the light.
        glare: The light that was taken out: that of lamps and glints far above the range.
    """

    pixels: Tensor
    missing: Tensor | None = None
    saturated: Tensor | None = None
    glare: Tensor | None = None

    def masked(self, residual: Tensor) -> Tensor:
        """Of the pixels less a prediction of them, the part that contradicts the prediction."""
        if self.saturated is not None:
            residual = torch.where(self.saturated, F.leaky_relu(residual, _LEAK), residual)
        return residual if self.missing is None else residual.masked_fill(self.missing, 0)

    def for_noise_estimation(self) -> Tensor:
        """The pixels, with missing regions made constant, which the noise estimator ignores."""
        pixels = self.pixels.detach()
        if self.missing is None:
            return pixels
        darkest = pixels.amin(spatial_axes(pixels), keepdim=True)
        return torch.where(dilate(~self.missing, 3, pixels), pixels, darkest)


def observe(
    x: Tensor, measurements: Measurements, part: Callable[[Tensor], Tensor] = identity
) -> Observation:
    """Of what `part` cuts out of the images."""
    if measurements.observation is not None:
        return map_tensors(part, measurements.observation)
    x, saturation = as_float(part(x)), measurements.saturation
    missing = find_missing(x)
    x = x if missing is None else fill_smoothly(x, missing)
    saturated = None if saturation.level is None else unless_empty(x >= saturation.level)
    if saturated is None:
        return Observation(x, missing)
    glare = find_glare(x.detach(), saturated, saturation, measurements.psf)
    if glare is None:
        return Observation(x, missing, saturated)
    missing = mask_union(missing, glare)
    pixels = fill_smoothly(x, missing)
    return Observation(pixels, missing, saturated, (x - pixels).relu())
