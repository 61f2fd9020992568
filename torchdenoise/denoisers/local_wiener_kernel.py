"""CPU kernel for Lee's filter, fused with the pass that computes the window moments."""

from torch import Tensor

from ..backend.compiling import per_plane, planes
from ..backend.memory import empty
from ..ops.axes import Sides, per_axis
from ..ops.windows_kernel import run_moments


def wiener_residual(x: Tensor, noise_variance: Tensor, window: Sides) -> Tensor:
    residual = empty(x, x.shape)
    run_moments(x, per_axis(window, 2), planes(residual), None, per_plane(noise_variance, x))
    return residual
