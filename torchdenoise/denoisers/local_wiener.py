"""The locally adaptive Wiener filter of Lee (1980)."""

import torch
from torch import Tensor

from ..backend.dispatch import primitive
from ..core.settings import Learnable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides
from ..ops.guarded import positive
from ..ops.windows import window_moments
from .window import WindowFilter


@primitive(when=lambda x, noise_variance, window: noise_variance.shape[2:] == (1, 1))
def wiener_residual(x: Tensor, noise_variance: Tensor, window: Sides) -> Tensor:
    """Return min(1, σ²/s²)·(x − m), where m and s² are the mean and variance of each window."""
    deviation, variance = window_moments(x, window, x.ndim - 2)
    return deviation * (noise_variance / torch.maximum(variance, positive(noise_variance)))


@with_shared_arguments
class LocalWiener(WindowFilter):
    """Moves each pixel y towards its window's mean m: y − min(1, σ²/s²)·(y − m).

    s² is the window's variance. Away from the border, which is mirrored here, this is
    `scipy.signal.wiener` with `noise=σ²`.

    Args:
        window: The size of the window for m and s², in pixels: one odd number, or one per axis.

    Learnable: `sigma`.

    Notes:
        This is one of the fastest denoisers. It leaves noise near edges, and on strong noise it is
        less accurate than `MixedPriorBayes`. Change `window` first: a smaller one keeps more
        detail, and a larger one smooths flat regions more.

    See Also:
        - `ModifiedWiener`: Also smooths near edges, and does better if the noise level varies.
        - `MixedPriorBayes`: More accurate on strong noise, and somewhat slower.

    References:
        - Jong-Sen Lee, "Digital image enhancement and noise filtering by use of local statistics".
          IEEE Trans. Pattern Analysis and Machine Intelligence, PAMI-2(2), 165–168, 1980.
          doi:10.1109/TPAMI.1980.4766994.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.LocalWiener(window=3)(noisy, sigma=0.1)
    """

    _is_separable = True

    def __init__(
        self,
        window: Sides = 5,
        *,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(sigma, color, learnable, spatial_dims=spatial_dims)
        self.window = window

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return wiener_residual(x, sigma * sigma, self.window)
