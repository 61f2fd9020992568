"""Constrained least-squares deconvolution (Hunt 1973)."""

import torch
from torch import Tensor

from ..inputs.docstrings import with_shared_arguments
from ..ops.guarded import positive, safe_divisor
from .common.fourier import laplacian, power
from .common.linear import LinearDeblurrer
from .common.power_spectrum import pooled, soft_argmin
from .common.problem import Problem


def best_weight(problem: Problem) -> Tensor:
    """Return the λ that minimises the expected squared error under the fitted power law."""
    y, dims = problem.y, len(problem.size)
    slope, noise = (values.flatten(2)[..., None] for values in problem.fit_law())
    laplace = pooled(laplacian(y), dims)
    blur_power = pooled(power(problem.blur), dims)[:, :, None]
    log_factors = torch.linspace(-5, 5, 31, dtype=y.dtype, device=y.device)
    penalty = noise * log_factors.exp()[:, None] * laplace**2
    signal = torch.exp(-slope * safe_divisor(laplace).log())
    divisor = blur_power + penalty + 1e-12
    errors = (penalty / divisor) ** 2 * signal + blur_power / divisor * (noise / divisor)
    log_errors = positive(errors.mean(-1)).log()
    return problem.fit_law().noise_ratio * soft_argmin(log_factors, log_errors, 200, dims).exp()


@with_shared_arguments
class ConstrainedLeastSquares(LinearDeblurrer):
    """Minimises ‖h∗x − y‖² + λ‖∇²x‖², using the filter H*/(|H|² + λ|L|²).

    Args:
        regularization: λ, which is `balance` in `skimage.restoration.wiener`. By default it is
            chosen for each image and channel.

    Learnable: `sigma`, `regularization` (`regularization_gain` if it is automatic).

    Notes:
        This filter and `WienerDeconvolution` are the fastest deblurrers, and about equally
        accurate. Start with the automatic `regularization`. A larger value gives less noise and
        ringing, and a less sharp result.

    See Also:
        - `WienerDeconvolution`: Takes its regularisation from the image's power spectrum.
        - `ForWaRD`: More accurate, and slower.

    References:
        - B. R. Hunt, "The application of constrained least squares estimation to image restoration
          by digital computer". IEEE Trans. Computers, C-22(9), 805–812, 1973.
          doi:10.1109/TC.1973.5009169.

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.ConstrainedLeastSquares(psf)(blurred)
        >>> smoother = td.ConstrainedLeastSquares(psf, regularization=0.1)(blurred)
    """

    def _penalty(self, problem: Problem, automatic: bool) -> Tensor:
        return laplacian(problem.y) ** 2 * (best_weight(problem) if automatic else 1)
