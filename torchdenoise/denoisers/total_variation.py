"""Total variation denoising (Rudin, Osher and Fatemi 1992), solved as in Chambolle (2004)."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backend.dispatch import checkpointed, pointwise, primitive
from ..base.denoiser import Denoiser
from ..core.settings import Learnable, overridable
from ..inputs.arguments import Numbers, checked_dims, integer
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import spatial_axes
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.windows import window_moments
from ..tunable import Tunable

_WINDOW = 7
_DEFAULT_WEIGHT = {2: 1.22, 3: 0.95}  # By spatial axes: a third axis adds to the variation.
_MAX_ITERATIONS = 100_000


def dual_step(weight: Any, *terms: Any) -> list[Any]:
    """Update the dual field. `terms` holds its components, then those of the image gradient."""
    dims = len(terms) // 2
    duals, slopes, step = terms[:dims], terms[dims:], 1 / (2 * dims)
    magnitude = safe_sqrt(sum([slope.square() for slope in slopes[1:]], slopes[0].square()))
    factor = weight / safe_divisor(weight + step * magnitude)
    return [(dual - step * slope) * factor for dual, slope in zip(duals, slopes, strict=True)]


_dual_step = pointwise(dual_step)


def divergence(field: Any, behind: Any) -> Any:
    """`behind` has each component of the field at the previous sample along its own axis."""
    parts = [a - b for a, b in zip(field, behind, strict=True)]
    return sum(parts[1:], parts[0])


@primitive(backward="kernel")
@checkpointed
def total_variation_residual(y: Tensor, weight: Tensor, iterations: int) -> Tensor:
    """Return the divergence of the dual field, which is the residual to subtract from `y`."""
    axes, residual = spatial_axes(y), torch.zeros_like(y)
    grad_y, duals = [_forward_diff(y, dim) for dim in axes], [residual] * len(axes)
    for _ in range(iterations):
        slopes = [g - _forward_diff(residual, dim) for g, dim in zip(grad_y, axes, strict=True)]
        duals = _dual_step(weight, *duals, *slopes)
        # The last entry along each axis is 0, so `roll` shifts a 0 to the front.
        residual = divergence(duals, [d.roll(1, dim) for d, dim in zip(duals, axes, strict=True)])
    return residual


def _forward_diff(x: Tensor, dim: int) -> Tensor:
    return F.pad(x.diff(dim=dim), [0, 0] * (-1 - dim) + [0, 1])


@pointwise
def _local_weight(weight: Tensor, sigma: Tensor, variance: Tensor, adaptivity: Tensor) -> Tensor:
    noise = safe_divisor(sigma * sigma)
    return weight * sigma * (1 - adaptivity * (1 - noise / variance.maximum(noise))).relu()


@with_shared_arguments
class TotalVariation(Denoiser):
    """Iteratively minimises ½‖x − y‖² + Σ λ·|∇x|, which gives flat regions and sharp edges.

    λ is weight·σ·(1 − adaptivity·(1 − σ²/s²)), where s² is the variance in a window 7 pixels wide,
    or σ² if that is larger.

    Args:
        weight: λ in flat regions, in units of σ. Larger values smooth more. By default 1.22, or
            0.95 for volumes.
        adaptivity: The fraction by which λ is reduced near detail. 0 gives the textbook method.
        iterations: The number of iterations. Each extends the receptive field by one pixel.

    Learnable: `sigma`, `weight`, `adaptivity`.

    Notes:
        On white noise it is a little less accurate than `NonLocalMeans`, in a fraction of the time.
        The run time is proportional to `iterations`. Change `weight` first; too large a value turns
        smooth gradients into steps.

    See Also:
        - `NonLocalMeans`: More accurate, and slower.
        - `MixedPriorBayes`: Faster, and a little less accurate.

    References:
        - Leonid I. Rudin, Stanley Osher and Emad Fatemi, "Nonlinear total variation based noise
          removal algorithms". Physica D, 60(1–4), 259–268, 1992.
        - A. Chambolle, "An algorithm for total variation minimization and applications". Journal of
          Mathematical Imaging and Vision, 20, 89–97, 2004.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.TotalVariation()(noisy)
        >>> plain = td.TotalVariation(weight=0.8, adaptivity=0)(noisy, sigma=0.1)  # λ is 0.08
    """

    def __init__(
        self,
        weight: Numbers | None = None,
        *,
        adaptivity: Numbers = 0.71,
        iterations: int = 30,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        weight = _DEFAULT_WEIGHT[checked_dims(spatial_dims)] if weight is None else weight
        settings = Tunable("weight", weight, ()), Tunable("adaptivity", adaptivity, (), zero=True)
        super().__init__(sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.iterations = iterations

    def _checked(self, name: str, value: Any) -> Any:
        if name == "iterations":
            return integer(name, value, maximum=_MAX_ITERATIONS)
        return super()._checked(name, value)

    @overridable
    def halo(self) -> int:
        return self.iterations + _WINDOW // 2

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        _, variance = window_moments(x, _WINDOW, x.ndim - 2)
        weight, adaptivity = self.setting("weight", x), self.setting("adaptivity", x)
        weights = _local_weight(weight, sigma, variance, adaptivity)
        return total_variation_residual(x, weights, self.iterations)
