"""The base class of the deblurrers that apply a single linear filter."""

from typing import Any

from torch import Tensor

from ...core.settings import Learnable
from ...inputs.arguments import Numbers
from ...tunable import Tunable
from .deblurrer import Deblurrer
from .fourier import filtered, regularised_inverse
from .problem import Problem


class LinearDeblurrer(Deblurrer):
    """Applies the filter H*/(|H|² + weight·penalty). The weight is given, or chosen per image."""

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
        spatial_dims: int = 2,
    ) -> None:
        if regularization is None:
            self.regularization = None
            setting = Tunable("regularization_gain", 1.0, ())
        else:
            setting = Tunable("regularization", regularization, (), zero=True)
        super().__init__(psf, border, sigma, color, learnable, setting, spatial_dims=spatial_dims)

    def _penalty(self, problem: Problem, automatic: bool) -> Tensor:
        """Return the penalty per frequency, with the best weight if `automatic`, else weight 1."""
        raise NotImplementedError

    def deconvolve(self, problem: Problem) -> Tensor:
        automatic = "regularization" not in self.settings
        weight = self.setting("regularization_gain" if automatic else "regularization", problem.y)
        penalty = weight * self._penalty(problem, automatic)
        if not automatic:
            return filtered(problem.y, regularised_inverse(problem.blur, penalty))
        return problem.deconvolved(problem.y, penalty)
