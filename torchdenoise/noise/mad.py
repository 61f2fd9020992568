"""The median absolute deviation (MAD) estimate of white noise, Donoho and Johnstone (1994)."""

import math
from statistics import NormalDist

from torch import Tensor

from ..backend.dispatch import can_overwrite
from ..core.statistics import Statistic, measure_image
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_batch, as_float
from ..ops.color import to_opponent
from ..ops.complex_parts import as_parts, rms_of_parts
from ..ops.detail import diagonal_detail
from ..ops.statistics import median
from ..tiling.tiles import Tile, single_tile
from .working_range import Rescaled, multiplied, to_working_range

ESTIMATE_HALO = 4  # The receptive field radius of estimating σ and of evaluating a profile.
_MIN_DEPTH = 16  # With fewer slices, too many coefficients would lie on a mirrored border.
MEDIAN_MAGNITUDE = NormalDist().inv_cdf(0.75)  # Of a standard Gaussian.
_MEDIAN_RMS = math.sqrt(math.log(2))  # Of two standard Gaussians.


def mad_sigma(x: Tensor, opponent: bool = False, tiles: list[Tile] | None = None) -> Tensor:
    """Compute `estimate_sigma` for an `(N, C, H, W)` batch, or for its luminance and chroma."""
    dims = 3 if x.ndim == 5 and x.shape[2] >= _MIN_DEPTH else 2

    def magnitudes(x: Tensor) -> Tensor:
        detail = diagonal_detail(as_parts(as_float(x)), dims)
        if x.is_complex():
            return rms_of_parts(detail)
        detail = to_opponent(detail) if opponent else detail
        return detail.abs_() if can_overwrite(detail) else detail.abs()

    mad = Statistic(magnitudes, lambda values: median(values, True))
    step = [1] * (x.ndim - 2 - dims) + [2] * dims
    expected = _MEDIAN_RMS if x.is_complex() else MEDIAN_MAGNITUDE
    return measure_image(mad, x, tiles or single_tile(x.shape[2:]), step) / expected


@with_shared_arguments
def estimate_sigma(x: Tensor, *, spatial_dims: int = 2) -> Tensor:
    """Estimate the standard deviation of white noise, per image and channel, in the units of `x`.

    σ = median|d| / 0.6745 over the finest diagonal db2 coefficients d. Constant regions, such as
    saturated or masked ones, are left out.

    Args:
        x: `(H, W)` or `(..., C, H, W)` images. For complex ones, σ is that of each part.

    Returns:
        A tensor that any module takes as `sigma`. Its shape is `(..., C, 1, 1)`, or `(1, 1)` for an
            `(H, W)` image. With `spatial_dims=3` there is one value per volume and channel, and one
            more axis.

    Notes:
        It takes less time than a wavelet denoiser. It underestimates correlated noise, such as that
        of a camera, and it overestimates weak noise on fine texture.

    See Also:
        - `analyze`: Also measures noise that is correlated or uneven.
        - `NoiseProfile`: The description of such noise.

    References:
        - D. L. Donoho and I. M. Johnstone, "Ideal spatial adaptation by wavelet shrinkage".
          Biometrika, 81(3), 425–455, 1994. doi:10.1093/biomet/81.3.425.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.linspace(0, 1, 64).expand(3, 64, 64), 0.1)
        >>> sigma = td.estimate_sigma(noisy)
        >>> sigma.shape
        torch.Size([3, 1, 1])
        >>> result = td.LocalWiener()(noisy, 1.2 * sigma)
    """
    batch = as_float(as_batch(x, "x", spatial_dims, complex_ok=True))
    shape = (*x.shape[:-spatial_dims], *[1] * spatial_dims)
    if not batch.numel():
        return batch.real.new_zeros(shape)
    # Only the magnitude of a complex coefficient takes a square.
    batch, _, unit = to_working_range(batch) if batch.is_complex() else Rescaled(batch, None)
    return multiplied(mad_sigma(batch), unit).reshape(shape)
