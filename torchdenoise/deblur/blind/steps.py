"""The steps of blind deconvolution: the sharp image given the PSF, and the PSF given that image.

They work on `(regions, C, H, W)` crops of one image, which are extended so that blur is circular.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.dispatch import pointwise
from ...ops.guarded import safe_divisor
from ..common.conjugate_gradient import conjugate_gradient
from ..common.fourier import filtered, laplacian, power

_GROWTH, _FINAL_COUPLING = 2.5, 50.0  # Of the penalty in half-quadratic splitting.
_EDGE_COUNT = 0.25  # For each direction, relative to √(pixels · entries of the PSF).
_IMAGE_STEPS, _PSF_STEPS = 5, 30


def l0_latent_image(y: Tensor, blur: Tensor, weight: float) -> Tensor:
    """Minimise ‖h∗x − y‖² + weight·‖∇x‖₀, which leaves strong edges (Xu, Zheng and Jia 2013)."""
    data, blur_power, roughness = blur.conj() * torch.fft.rfft2(y), power(blur), laplacian(y)
    x, coupling = y, 2 * weight
    while coupling < _FINAL_COUPLING:
        down, across = _above(*_differences(x), y.new_tensor(weight / coupling))
        divergence = (down.roll(1, -2) - down) + (across.roll(1, -1) - across)
        spectrum = data.add(torch.fft.rfft2(divergence), alpha=coupling)
        gain = blur_power.add(roughness, alpha=coupling).reciprocal()
        x, coupling = torch.fft.irfft2(spectrum * gain, y.shape[2:]), coupling * _GROWTH
    return x


def _differences(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.roll(-1, -2) - x, x.roll(-1, -1) - x


def gradients(x: Tensor) -> Tensor:
    """The circular forward differences of grey images, as two channels."""
    return torch.cat(_differences(x), 1)


@pointwise
def _above(down: Tensor, across: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    is_strong = (down.square() + across.square() > threshold).to(down.dtype)
    return down * is_strong, across * is_strong


def strongest_edges(edges: Tensor, unknowns: int) -> Tensor:
    """Keep the strongest of each direction, as one direction alone leaves the PSF ambiguous."""
    strength, angle = edges.square().sum(1, keepdim=True), torch.atan2(*edges.split(1, 1))
    direction, pixels = (angle * (4 / math.pi)).round().long() % 4, strength.numel()
    count = max(1, min(pixels, round(_EDGE_COUNT * math.sqrt(unknowns * pixels))))
    limits = [
        (strength * (direction == k)).flatten().topk(count, sorted=False).values.min()
        for k in range(4)
    ]
    return edges * (strength >= torch.stack(limits)[direction])


def posterior_gradients(x: Tensor, observed: Tensor, blur: Tensor, penalty: Tensor) -> Tensor:
    """Improve `x` towards the minimum of ‖h∗x − observed‖² + Σ penalty·x²."""
    blur_power = power(blur)
    diagonal = blur_power.mean() + penalty

    def normal(values: Tensor) -> Tensor:
        return filtered(values, blur_power).addcmul_(penalty, values)

    residual = filtered(observed, blur.conj()) - normal(x)
    return x + conjugate_gradient(normal, residual, lambda v: v / diagonal, _IMAGE_STEPS)


def least_squares_psf(
    edges: Tensor, observed: Tensor, start: Tensor, ridge: float, smoothness: float = 0.0
) -> Tensor:
    """The non-negative PSF that best blurs `edges` into the `observed` gradients.

    It takes accelerated projected gradient steps on the normal equations, which are small. The two
    penalties, on the PSF and on its gradient, are relative to the energy of the edges.
    """
    size, side = edges.shape[2:], len(start)
    sharp, blurred = torch.fft.rfft2(edges), torch.fft.rfft2(observed)
    spectra = power(sharp).sum((0, 1)), (sharp.conj() * blurred).sum((0, 1))
    auto, cross = [torch.fft.irfft2(spectrum, size) for spectrum in spectra]
    energy = safe_divisor(auto[0, 0])
    target = _around_origin(cross, side // 2) / energy
    lags = F.pad(_around_origin(auto, side - 1), (1, 0, 1, 0)) / energy
    response = torch.fft.rfft2(torch.fft.ifftshift(lags)).real
    response = response + ridge + smoothness * laplacian(lags[None, None])
    step, psf, ahead = 1 / response.max(), start, start
    for index in range(_PSF_STEPS):
        product = torch.fft.irfft2(torch.fft.rfft2(ahead, lags.shape) * response, lags.shape)
        previous, psf = psf, (ahead + step * (target - product[:side, :side])).relu()
        ahead = psf.lerp(previous, -index / (index + 3))
    return psf if math.isfinite(total := float(psf.sum())) and total > 0 else start


def _around_origin(x: Tensor, radius: int) -> Tensor:
    rows, columns = [torch.arange(-radius, radius + 1, device=x.device) % n for n in x.shape]
    return x[rows][:, columns]
