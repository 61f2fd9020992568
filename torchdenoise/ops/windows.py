"""Sums and moments over a sliding square window, with the image mirrored at its borders."""

from typing import Any

import torch
from torch import Tensor

from .borders import extend_image
from .dispatch import needs_grad, use_kernels
from .filterbank import analyse, no_bands, synthesise
from .geometry import FilterBank
from .guarded import positive


def centred_bank(x: Tensor, taps: tuple[float, ...], spacing: int = 1) -> FilterBank:
    """One odd filter, applied both ways around each sample of `x`."""
    size = x.shape[-2], x.shape[-1]
    return FilterBank((taps,), size, size, len(taps) // 2 * spacing, "symmetric", 1, spacing)


def window_sum(x: Tensor, window: int, spacing: int = 1) -> Tensor:
    """The sum of `window`² samples, `spacing` apart, around each. Counts come out exact."""
    return analyse(x, centred_bank(x, (1.0,) * window, spacing))[0]


def window_mean(x: Tensor, window: int, spacing: int = 1) -> Tensor:
    """The mean of `window`² samples, `spacing` apart, around each."""
    return analyse(x, centred_bank(x, (1 / window,) * window, spacing))[0]


def window_moments(x: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """Each pixel less the mean of its window, and the window's (biased) variance.

    Both are built from differences to the centre pixel. E[x²] − E[x]² would lose every digit of a
    small variance on a large offset.
    """
    if use_kernels(x):
        if needs_grad(x):
            return _Moments.apply(x, window)
        from .kernels import windows

        return windows.window_moments(x, window)
    half = window // 2
    height, width = x.shape[-2:]
    padded = extend_image(x, half, half)
    centre = padded.narrow(-2, half, height)
    others = [k for k in range(window) if k != half]
    # Per column of the window: the mean, and the mean square, of differences to its middle pixel.
    first, second = torch.zeros_like(centre), torch.zeros_like(centre)
    for k in others:
        difference = padded.narrow(-2, k, height) - centre
        first = first.add(difference, alpha=1 / window)
        second = second.addcmul(difference, difference, value=1 / window)
    within = second.addcmul(first, first, value=-1)
    total = first.narrow(-1, half, width)
    squares = second.narrow(-1, half, width)
    for k in others:
        difference = centre.narrow(-1, k, width) - x + first.narrow(-1, k, width)
        total = total + difference
        squares = (squares + within.narrow(-1, k, width)).addcmul(difference, difference)
    deviation = total / -window
    return deviation, (squares / window).addcmul(deviation, deviation, value=-1)


def wiener_residual(x: Tensor, noise_variance: Tensor, window: int) -> Tensor:
    """min(1, σ²/s²)·(x − m), for the mean m and variance s² of each window."""
    inputs = x, noise_variance
    if noise_variance.shape[-2:] == (1, 1) and use_kernels(*inputs) and not needs_grad(*inputs):
        from .kernels import windows

        return windows.wiener_residual(x, noise_variance, window)
    deviation, variance = window_moments(x, window)
    return deviation * (noise_variance / torch.maximum(variance, positive(noise_variance)))


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, window: int) -> tuple[Tensor, Tensor]:
        deviation, variance = window_moments(x, window)
        ctx.bank = centred_bank(x, (1 / window,) * window)
        ctx.save_for_backward(x, deviation)
        return deviation, variance

    @staticmethod
    def backward(ctx: Any, to_deviation: Tensor, to_variance: Tensor) -> tuple[Tensor, None]:
        x, deviation = ctx.saved_tensors
        x = x - x.detach().mean(
            (-2, -1), keepdim=True
        )  # Any offset cancels below, but for rounding.

        def spread(grad: Tensor) -> Tensor:
            return synthesise(grad, no_bands(grad), ctx.bank)

        through_mean = spread(to_deviation.addcmul(to_variance, x - deviation, value=2))
        return (to_deviation - through_mean).addcmul(x, spread(to_variance), value=2), None
