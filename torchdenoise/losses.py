"""Losses for tuning a denoiser, each an estimate of its mean squared error.

| loss | needs | suits |
|---|---|---|
| `supervised` | clean images | any noise, and deblurring |
| `sure` | σ | white Gaussian noise; the best substitute for clean images |
| `blind_spot` | nothing | noise of unknown or varying level, independent between pixels |

For other noise, give `supervised` a second exposure, or the result of `denoise`, as `clean`.

The images are treated as volumes if `module` is, or contains, a module with `spatial_dims=3`.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .base.module import spatial_dims_of
from .inputs.arguments import Numbers, integer, number
from .inputs.docstrings import with_shared_arguments
from .inputs.images import per_image, require_one_shape, to_batch
from .noise.mad import mad_sigma
from .noise.synthesis import as_generator
from .ops.axes import along, spatial_axes
from .ops.borders import pad_around

__all__ = ["blind_spot", "supervised", "sure"]

Denoise = Callable[[Tensor], Tensor]


def supervised(module: Denoise, noisy: Tensor, clean: Tensor) -> Tensor:
    """Compute the mean squared error of `module(noisy)`.

    Args:
        module: The denoiser, called as `module(images)`.
        noisy: `(H, W)` or `(..., C, H, W)` images, or volumes for a 3-D module.
        clean: The ground truth, of the same shape.

    Returns:
        The loss, as a 0-d tensor in the images' units squared.

    See Also:
        - `losses.sure`: For white Gaussian noise, if there are no clean images.
        - `fit`: Runs the whole training loop.

    Examples:
        >>> import torch, torchdenoise as td
        >>> layer = td.WaveletThreshold(learnable=True)
        >>> clean = torch.ones(64, 64).tril()
        >>> td.losses.supervised(layer, td.add_noise(clean, 0.1), clean).backward()
    """
    y, x = _batch_for(module, noisy, "noisy"), _batch_for(module, clean, "clean")
    require_one_shape(noisy=noisy, clean=clean)
    return (module(y) - x).square().mean()


@with_shared_arguments
def sure(
    module: Denoise,
    noisy: Tensor,
    sigma: Numbers | None = None,
    *,
    step: float = 0.2,
    seed: int | torch.Generator | None = None,
) -> Tensor:
    """Stein's unbiased risk estimate, with the divergence estimated by a random probe.

    `sigma` is a constant of the loss, and is not passed to the module. If the loss used the σ that
    is being learned, the optimiser could lower the risk estimate just by reducing σ.

    The divergence is a finite difference over `step`·σ. An exact derivative would miss the jumps of
    hard thresholding, and drive the threshold to 0.

    Args:
        module: The denoiser, called as `module(images)`.
        noisy: `(H, W)` or `(..., C, H, W)` images, or volumes for a 3-D module.
        sigma: The true level of white noise, in the images' units. If None, it is estimated.
        step: The size of the probe, in units of σ.

    Returns:
        An estimate of the mean squared error, as a 0-d tensor. It may be negative.

    Notes:
        It calls `module` twice. It is valid only for white Gaussian noise.

    See Also:
        - `losses.supervised`: For any noise, if there are clean images or second exposures.
        - `losses.blind_spot`: For independent noise of unknown or varying level.
        - `fit`: Chooses a loss and runs the whole training loop.

    References:
        - Sathish Ramani, Thierry Blu and Michael Unser, "Monte-Carlo SURE: A black-box optimization
          of regularization parameters for general denoising algorithms". IEEE Trans. Image
          Processing, 17(9), 1540–1554, 2008. doi:10.1109/TIP.2008.2001404.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> layer = td.WaveletThreshold(learnable=True)
        >>> td.losses.sure(layer, noisy, sigma=0.1).backward()
    """
    y = _batch_for(module, noisy, "noisy")
    level = None if sigma is None else per_image(sigma, noisy, dims=y.ndim - 2)
    step = number("step", step, zero=False)
    return sure_errors(module, y, level, as_generator(seed, y.device), step).mean()


@with_shared_arguments
def blind_spot(
    module: Denoise, noisy: Tensor, *, spacing: int = 4, seed: int | torch.Generator | None = None
) -> Tensor:
    """Compute the blind-spot loss, which estimates the MSE plus the noise variance.

    The pixels on a randomly shifted grid are masked: each is replaced by the mean of its four
    neighbours in the plane. The loss is the error of predicting their noisy values.

    Args:
        module: The denoiser, called as `module(images)`.
        noisy: `(H, W)` or `(..., C, H, W)` images, or volumes for a 3-D module.
        spacing: The distance between masked pixels.

    Returns:
        The mean squared error at the masked pixels, as a 0-d tensor.

    Notes:
        It calls `module` once, but only one pixel in `spacing`² contributes, or one in `spacing`³
        of a volume. It is not valid for noise that is correlated between pixels.

    See Also:
        - `losses.sure`: The better choice for white Gaussian noise.
        - `fit`: Chooses a loss and runs the whole training loop.

    References:
        - J. Batson and L. Royer, "Noise2Self: Blind Denoising by Self-Supervision". ICML, 524–533,
          2019.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> layer = td.WaveletThreshold(learnable=True)
        >>> td.losses.blind_spot(layer, noisy).backward()
    """
    y = _batch_for(module, noisy, "noisy")
    spacing = integer("spacing", spacing, 2)
    return masked_mean(*blind_spot_errors(module, y, as_generator(seed, y.device), spacing))


def sure_errors(
    module: Denoise,
    y: Tensor,
    sigma: Tensor | None,
    generator: torch.Generator | None,
    step: float = 0.2,
) -> Tensor:
    """The term of `sure` at each pixel."""
    level = (mad_sigma(y.detach()) if sigma is None else sigma).detach()
    signs = 2 * y.new_empty(y.shape).bernoulli_(0.5, generator=generator) - 1
    denoised = module(y)
    divergence = level * signs * (module(y + step * level * signs) - denoised) / step
    return (denoised - y).square() + 2 * divergence - level * level


def blind_spot_errors(
    module: Denoise, y: Tensor, generator: torch.Generator | None, spacing: int = 4
) -> tuple[Tensor, Tensor]:
    """The squared error at each pixel, and the mask of the hidden pixels, which alone count."""

    def lines(dim: int) -> Tensor:
        size = y.shape[dim]
        shape = (len(y), *[1] * (y.ndim - 1))
        first = torch.randint(min(spacing, size), shape, generator=generator, device=y.device)
        return along(torch.arange(size, device=y.device), dim) % spacing == first

    masked = reduce(torch.logical_and, [lines(dim) for dim in spatial_axes(y)]).expand(y.shape)
    padded = pad_around(y, 1, border="reflect")
    horizontal = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
    neighbour_mean = (padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1] + horizontal) / 4
    return (module(torch.where(masked, neighbour_mean, y)) - y).square(), masked


def masked_mean(errors: Tensor, mask: Tensor) -> Tensor:
    return (errors * mask).sum() / mask.expand_as(errors).sum().clamp(min=1)


def _batch_for(module: Denoise, images: Tensor, name: str) -> Tensor:
    return to_batch(images, name, spatial_dims_of(module))
