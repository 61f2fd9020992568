"""`WaveletThreshold` as one fused step of analysis, thresholding and synthesis, to save memory."""

import torch
from torch import Tensor

from ..backend.dispatch import can_overwrite, primitive
from ..ops.axes import add_spatial_axes
from ..ops.channels import Matrix, mix_channels, subtract_residual
from ..ops.convolution import without_offset
from ..ops.filterbank import stacked_analysis, stacked_synthesis
from ..ops.geometry import Pyramid
from ..ops.guarded import positive
from ..ops.shrinkage import soft_or_garrote_residual
from ..ops.statistics import plane_power


def bayes_divisor(energy: Tensor, noise_variance: Tensor) -> Tensor:
    """Return a band's signal standard deviation √(energy − σ²), but at least σ/1000."""
    return positive(torch.maximum(energy - noise_variance, noise_variance * 1e-6)).sqrt()


@primitive(when=lambda x, *_: x.ndim == 4, backward="kernel")
def threshold_pyramid(
    x: Tensor, pyramid: Pyramid, garrote: bool, threshold: Tensor, noise_variance: Tensor | None
) -> Tensor:
    """Return the residual that soft or garrote thresholding removes from `(N, C, H, W)` images.

    `threshold` and `noise_variance` broadcast to `(N, C, levels, bands)`. If `noise_variance` is
    given, each threshold is first divided by its band's `bayes_divisor`.
    """
    dims = x.ndim - 2
    low, levels = without_offset(x, dims), []
    for bank in pyramid.analysis:
        levels.append(stacked_analysis(low, bank))
        low = levels[-1][:, :, 0]
    limits = add_spatial_axes(threshold[:, :, : len(levels)], dims)
    if noise_variance is not None:
        energies = torch.stack([plane_power(bands[:, :, 1:], dims) for bands in levels], 2)
        noise = add_spatial_axes(noise_variance[:, :, : len(levels)], dims)
        limits = limits / bayes_divisor(energies, noise)
    low = limits.new_zeros(()).expand_as(low)
    for index in reversed(range(len(levels))):
        bands, limit = levels.pop(), limits[:, :, index]
        if can_overwrite(bands, limit) and not garrote:
            bands[:, :, 1:].clamp_(-limit, limit)
            bands[:, :, 0] = low
        else:
            bands = torch.cat(
                [low[:, :, None], soft_or_garrote_residual(bands[:, :, 1:], limit, garrote)], 2
            )
        low = stacked_synthesis(bands, pyramid.synthesis[index])
    return low


# The kernel reads and writes each image once. Each thread takes whole images, so it needs many.
@primitive(when=lambda x, *_: x.ndim == 4 and len(x) >= 2 * torch.get_num_threads())
def denoise_in_basis(
    x: Tensor,
    basis: Matrix,
    pyramid: Pyramid,
    garrote: bool,
    threshold: Tensor,
    noise_variance: Tensor | None,
) -> Tensor:
    """Subtract the residual of `threshold_pyramid`, computed in an orthonormal channel `basis`."""
    removed = threshold_pyramid(mix_channels(x, basis), pyramid, garrote, threshold, noise_variance)
    return subtract_residual(x, removed, basis)
