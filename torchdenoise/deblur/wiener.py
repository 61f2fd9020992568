"""Wiener deconvolution."""

from torch import Tensor

from .deblurrer import Problem
from .fourier import laplacian
from .linear import LinearDeblurrer


class WienerDeconvolution(LinearDeblurrer):
    """Filters by H*/(|H|² + σ²/S), with the image's spectrum S a power law fitted to it.

    Args:
        regularization: A constant to use for σ²/S at every frequency but 0.

    Learnable: `sigma`, `regularization` (`regularization_gain` when it is chosen).

    >>> import torch, torchdenoise as td
    >>> sharp = torch.eye(4).repeat_interleave(12, 0).repeat_interleave(12, 1)
    >>> blurred = td.add_noise(td.psf.blur(sharp, td.psf.disk(2)), 0.005, seed=0)
    >>> restored = WienerDeconvolution(td.psf.disk(2))(blurred)
    >>> bool(td.psnr(restored, sharp) > td.psnr(blurred, sharp) + 3)
    True
    """

    def _penalty(self, problem: Problem, chosen: bool) -> Tensor:
        return problem.noise_to_signal() if chosen else laplacian(problem.y).sign()
