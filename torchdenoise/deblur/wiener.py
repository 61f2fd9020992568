"""Wiener deconvolution."""

from torch import Tensor

from ..inputs.docstrings import with_shared_arguments
from .common.fourier import laplacian
from .common.linear import LinearDeblurrer
from .common.problem import Problem


@with_shared_arguments
class WienerDeconvolution(LinearDeblurrer):
    """Filters by H*/(|H|² + σ²/S), with the image's spectrum S a power law fitted to it.

    Args:
        regularization: A constant to use for σ²/S at every frequency but 0. By default the ratio is
            measured.

    Learnable: `sigma`, `regularization` (`regularization_gain` when it is chosen).

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.WienerDeconvolution(psf)(blurred)
    """

    def _penalty(self, problem: Problem, chosen: bool) -> Tensor:
        return problem.noise_to_signal() if chosen else laplacian(problem.y).sign()
