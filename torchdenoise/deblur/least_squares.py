"""Constrained least-squares deconvolution (Hunt 1973)."""

import torch
from torch import Tensor

from ..inputs.docstrings import with_shared_arguments
from ..ops.guarded import positive, safe_divisor
from .common.fourier import laplacian, power
from .common.linear import LinearDeblurrer
from .common.power_spectrum import pooled, soft_minimiser
from .common.problem import Problem


def best_weight(problem: Problem) -> Tensor:
    """The λ of least expected squared error, if the image follows its fitted power law."""
    y, dims = problem.y, len(problem.size)
    slope, noise = (values.flatten(2)[..., None] for values in problem.law)
    roughness, passed = pooled(laplacian(y), dims), pooled(power(problem.blur), dims)[:, :, None]
    factors = torch.linspace(-5, 5, 31, dtype=y.dtype, device=y.device)
    penalty = noise * factors.exp()[:, None] * roughness**2
    signal = torch.exp(-slope * safe_divisor(roughness).log())
    divisor = passed + penalty + 1e-12
    errors = ((penalty / divisor) ** 2 * signal + passed / divisor * (noise / divisor)).mean(-1)
    return (
        problem.law.noise_ratio * soft_minimiser(factors, positive(errors).log(), 200, dims).exp()
    )


@with_shared_arguments
class ConstrainedLeastSquares(LinearDeblurrer):
    """Minimises ‖h∗x − y‖² + λ‖∇²x‖², by the filter H*/(|H|² + λ|L|²).

    Args:
        regularization: λ, which is `balance` in `skimage.restoration.wiener`. By default it is
            chosen for each image and channel.

    Learnable: `sigma`, `regularization` (`regularization_gain` when it is chosen).

    References:
        Hunt (1973).

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.disk(2)
        >>> blurred = td.add_noise(td.psf.blur(torch.ones(48, 48).tril(), psf), 0.01)
        >>> sharp = td.ConstrainedLeastSquares(psf)(blurred)
        >>> smoother = td.ConstrainedLeastSquares(psf, regularization=0.1)(blurred)
    """

    def _penalty(self, problem: Problem, chosen: bool) -> Tensor:
        return laplacian(problem.y) ** 2 * (best_weight(problem) if chosen else 1)
