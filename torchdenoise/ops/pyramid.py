"""Analysis, thresholding and synthesis as one step, whose kernel keeps a plane in cache."""

from typing import Any

import torch
from torch import Tensor

from .channels import Matrix, mix_channels, take_away
from .dispatch import needs_grad, use_kernels
from .filterbank import analyse, synthesise
from .geometry import Pyramid
from .shrinkage import bayes_divisor, thresholded_away
from .statistics import mean_square

# A larger plane leaves the cache anyway, and level by level its rows are shared among threads.
_LARGEST_PLANE = 2**20


def threshold_pyramid(
    x: Tensor, pyramid: Pyramid, threshold: Tensor, noise_variance: Tensor | None, mode: str
) -> Tensor:
    """The image made of what soft or garrote thresholding removes from `(N, C, H, W)` images.

    `threshold` and `noise_variance` broadcast to `(N, C, levels, 3)`. Given the latter, each
    threshold is first divided by its band's `bayes_divisor`.
    """
    bands = [threshold] if noise_variance is None else [threshold, noise_variance]
    if not _fusable(x, *bands):
        return _level_by_level(x, pyramid, mode, *bands)
    bands = [band.expand(*x.shape[:2], -1, 3) for band in bands]
    if needs_grad(x, *bands):
        return _Fused.apply(pyramid, mode, x, *bands)
    from .kernels import pyramid as kernels

    return kernels.residual(x, pyramid, mode == "garrote", *bands)


def denoise_in_basis(
    x: Tensor,
    basis: Matrix,
    pyramid: Pyramid,
    threshold: Tensor,
    noise_variance: Tensor | None,
    mode: str,
) -> Tensor:
    """`x` less what `threshold_pyramid` removes from its channels in an orthonormal `basis`.

    The kernel reads and writes each image once. It gives a thread whole images.
    """
    bands = [threshold] if noise_variance is None else [threshold, noise_variance]
    if _fusable(x, *bands) and not needs_grad(x, *bands) and len(x) >= 2 * torch.get_num_threads():
        from .kernels import pyramid as kernels

        bands = [band.expand(*x.shape[:2], -1, 3) for band in bands]
        return kernels.denoised_in_basis(x, basis, pyramid, mode == "garrote", *bands)
    removed = threshold_pyramid(mix_channels(x, basis), pyramid, threshold, noise_variance, mode)
    return take_away(x, removed, basis)


def _fusable(x: Tensor, *bands: Tensor) -> bool:
    return use_kernels(x, *bands) and x.shape[-2] * x.shape[-1] <= _LARGEST_PLANE


def _level_by_level(
    x: Tensor, pyramid: Pyramid, mode: str, threshold: Tensor, noise_variance: Tensor | None = None
) -> Tensor:
    removed = []
    for index, bank in enumerate(pyramid.analysis):
        x, high = analyse(x, bank)
        limit = threshold[:, :, index, :, None, None]
        if noise_variance is not None:
            noise = noise_variance[:, :, index, :, None, None]
            limit = limit / bayes_divisor(mean_square(high), noise)
        removed.append(thresholded_away(high, limit, mode))
    x = torch.zeros_like(x)
    for bank in pyramid.synthesis[::-1]:
        x = synthesise(x, removed.pop(), bank)
    return x


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pyramid: Pyramid, mode: str, x: Tensor, *bands: Tensor) -> Tensor:
        from .kernels import pyramid as kernels

        ctx.pyramid, ctx.mode = pyramid, mode
        ctx.save_for_backward(x, *bands)
        return kernels.residual(x, pyramid, mode == "garrote", *bands)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, *bands = ctx.saved_tensors
        if use_kernels(grad) and not torch.is_grad_enabled():
            from .kernels import pyramid as kernels

            garrote = ctx.mode == "garrote"
            return None, None, *kernels.gradients(grad, x, ctx.pyramid, garrote, *bands)
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Aliases, so that one input's gradient leaves out what flows to it through another.
            x, *bands = inputs = [t.view_as(t).requires_grad_() for t in (x, *bands)]
            result = _level_by_level(x, ctx.pyramid, ctx.mode, *bands)
        return None, None, *torch.autograd.grad(result, inputs, grad, create_graph=again)
