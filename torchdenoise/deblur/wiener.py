"""Wiener deconvolution."""

from torch import Tensor

from ..inputs.docstrings import with_shared_arguments
from .common.fourier import laplacian
from .common.linear import LinearDeblurrer
from .common.problem import Problem


@with_shared_arguments
class WienerDeconvolution(LinearDeblurrer):
    """Wiener filter H*/(|H|² + σ²/S), where S is a power law fitted to the image's spectrum.

    Args:
        regularization: A constant to use for σ²/S at every frequency except 0. By default the ratio
            is estimated from the image.

    Learnable: `sigma`, `regularization` (`regularization_gain` if it is automatic).

    Notes:
        This filter and `ConstrainedLeastSquares` are the fastest deblurrers, and about equally
        accurate. As it is linear, it leaves ringing near edges. Start with the automatic
        `regularization`, and give a larger `sigma` if the result is too noisy.

    See Also:
        - `ConstrainedLeastSquares`: Penalises the Laplacian, as scikit-image's Wiener filter does.
        - `ForWaRD`: Also removes noise in the wavelet domain, which is more accurate and slower.

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.WienerDeconvolution(psf)(blurred)
    """

    def _penalty(self, problem: Problem, automatic: bool) -> Tensor:
        return problem.noise_to_signal() if automatic else laplacian(problem.y).sign()
