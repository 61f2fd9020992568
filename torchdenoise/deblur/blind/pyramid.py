"""Estimating a PSF from coarse to fine (Cho and Lee 2009).

At each scale, strong edges give its rough shape. Variational Bayes then fits it to all the detail
(Levin et al. 2011), which removes the streaks and gaps that a few edges leave.
"""

import math

from torch import Tensor
from torch.nn import functional as F

from ..common.boundary import extend_linearly, fast_size, pad_ends
from ..common.fourier import filtered, power, regularised_inverse, transfer_function
from .steps import (
    gradients,
    l0_latent_image,
    least_squares_psf,
    posterior_gradients,
    strongest_edges,
)
from .support import centred, enlarged, pruned

_STEP = math.sqrt(2)
_COARSEST_RADIUS = 6  # A smaller image has so few edges that the PSF takes their shape.
_MARGIN = 3  # The pixels by which the support may grow in a round.
_EDGE_ROUNDS, _FINAL_EDGE_ROUNDS = 4, 1
_BAYES_ROUNDS, _FINAL_BAYES_ROUNDS = 3, 22
_FAINT = 0.07  # Entries under this share of the peak are noise.
# The weight of the L0 term, relative to the mean square of the gradients; and its upper limit.
_SPARSITY, _MAX_WEIGHT = 2.0, 0.02
_NOISE_VARIANCE = 2e-4  # Of a gradient, in an image with a contrast of 1.
_UNCERTAINTY = 0.3  # The weight of the image's posterior variance. 1 makes the PSF too wide.


def coarse_to_fine(regions: Tensor, valid: Tensor, max_radius: int) -> Tensor:
    """Estimate the PSF that grey `(regions, 1, H, W)` crops share. `valid` is 1 where usable."""
    count = max(0, math.ceil(math.log(max(1, max_radius) / _COARSEST_RADIUS, _STEP)))
    psf = regions.new_ones(1, 1)
    for level in range(count, -1, -1):
        scale = _STEP**-level
        radius = math.ceil(max_radius * scale)
        psf = psf if level == count else enlarged(psf, _STEP)
        y, mask = _reduced(regions, scale), (_reduced(valid, scale) > 0.9).to(valid.dtype)
        extension = [fast_size(side + len(psf) + 4 * _MARGIN) - side for side in y.shape[2:]]
        y, mask = extend_linearly(y, extension), pad_ends(mask, extension)
        edge_rounds = _EDGE_ROUNDS if level else _FINAL_EDGE_ROUNDS
        psf = _from_edges(y, mask, psf, radius, edge_rounds)
        psf = _variational(y, mask, psf, radius, _BAYES_ROUNDS if level else _FINAL_BAYES_ROUNDS)
    return centred(psf, 0, max_radius)


def _reduced(x: Tensor, scale: float) -> Tensor:
    size = [max(2, round(side * scale)) for side in x.shape[2:]]
    return x if scale == 1 else F.interpolate(x, size, mode="bilinear", antialias=True)


def _from_edges(y: Tensor, valid: Tensor, psf: Tensor, max_radius: int, rounds: int) -> Tensor:
    energy = gradients(y).square().sum(1, keepdim=True) * valid
    weight = min(_SPARSITY * float(energy.sum() / valid.sum().clamp(min=1)), _MAX_WEIGHT) + 1e-6
    for _ in range(rounds):
        psf = centred(psf, _MARGIN, max_radius)
        blur = transfer_function(psf[None, None], y)
        latent = l0_latent_image(y, blur, weight)
        # An edge counts only if all the pixels that it is blurred into were observed.
        is_usable = filtered(valid, blur.conj()) > 0.99
        edges = strongest_edges(gradients(latent) * is_usable, psf.numel())
        y = filtered(latent, blur).lerp(y, valid)
        psf = pruned(least_squares_psf(edges, gradients(y), psf, 0.01, 0.03), _FAINT)
    return psf


def _variational(y: Tensor, valid: Tensor, psf: Tensor, max_radius: int, rounds: int) -> Tensor:
    """Each gradient has a Gaussian prior of its own variance, which is estimated with the PSF."""
    valid = valid * (gradients(valid) == 0)
    observed, blur = gradients(y) * valid, transfer_function(psf[None, None], y)
    x = filtered(observed, regularised_inverse(blur, y.new_tensor(0.03)))
    variance = y.new_tensor(_NOISE_VARIANCE)
    for index in range(rounds):
        psf = centred(psf, _MARGIN, max_radius)
        blur = transfer_function(psf[None, None], y)
        penalty = _NOISE_VARIANCE / (x.square().mean(1, keepdim=True) + variance).clamp(min=1e-6)
        completed = filtered(x, blur).lerp(observed, valid)
        x = posterior_gradients(x, completed, blur, penalty)
        variance = _NOISE_VARIANCE / (power(blur).mean() + penalty)
        if index:
            ridge = _UNCERTAINTY * float((variance * valid).sum() / (x.square().sum() + 1e-12))
            completed = filtered(x, blur).lerp(observed, valid)
            psf = pruned(least_squares_psf(x, completed, psf, ridge), 0.02)
    return psf
