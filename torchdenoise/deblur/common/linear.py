"""The base class of the deblurrers that apply a single linear filter."""

from typing import Any

from torch import Tensor

from ...backend.records import with_fields
from ...core.settings import Learnable
from ...inputs.arguments import Numbers
from ...noise.mad import mad_sigma
from ...ops.complex_parts import as_parts, for_both_parts, from_parts
from ...preprocess.missing import fill_by_mirroring, find_missing, select
from ...tiling.slices import map_tensors
from ...tunable import Tunable
from .deblurrer import Deblurrer
from .fourier import filtered, regularised_inverse
from .problem import Problem

_COMPLEX_NAN = complex("nan+nanj")


class LinearDeblurrer(Deblurrer):
    """Applies the filter H*/(|H|² + weight·penalty). The weight is given, or chosen per image."""

    regularization: Any
    _takes_complex = True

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

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        """Both parts of a complex image get one filter. Without σ, its noise is taken as white."""
        if not x.is_complex():
            return super()._process(x, sigma, unit)
        missing = find_missing(x)
        if sigma is None:
            sigma = self._as_estimate(mad_sigma(fill_by_mirroring(x.detach(), missing)))
        given = self._given(x, sigma)
        noise, psf = map_tensors(for_both_parts, sigma), for_both_parts(given.psf)
        parts = as_parts(x if missing is None else x.masked_fill(missing, _COMPLEX_NAN))
        result = self._take_steps(parts, with_fields(given, noise=noise, psf=psf, has_parts=True))
        return select(missing, x, from_parts(result))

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
