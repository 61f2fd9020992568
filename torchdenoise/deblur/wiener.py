"""Wiener deconvolution."""

from typing import Any

from torch import Tensor

from ..arguments import Numbers
from ..base import Learnable
from .deblurrer import Deblurrer, Problem, regularisation_setting
from .fourier import filtered, laplacian, regularised_inverse


class WienerDeconvolution(Deblurrer):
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

    regularization: Any

    def __init__(
        self,
        psf: Numbers,
        regularization: Numbers | None = None,
        *,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        if regularization is None:
            self.regularization = None
        setting = regularisation_setting(regularization)
        super().__init__(psf, border, sigma, color, learnable, setting)

    def _deconvolve(self, problem: Problem) -> Tensor:
        y = problem.y
        if "regularization" not in self.settings:
            return filtered(y, problem.wiener_filter(self.settings["regularization_gain"](y)))
        penalty = self.settings["regularization"](y) * laplacian(y).sign()
        return filtered(y, regularised_inverse(problem.blur, penalty))
