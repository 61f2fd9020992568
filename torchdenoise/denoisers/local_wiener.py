"""The locally adaptive Wiener filter of Lee (1980)."""

from torch import Tensor

from ..base import Learnable
from ..inputs.arguments import Numbers
from ..ops.windows import wiener_residual
from .window import WindowFilter


class LocalWiener(WindowFilter):
    """Pulls each pixel y towards its window's mean m: y − min(1, σ²/s²)·(y − m).

    s² is the window's variance. Away from the border, which is mirrored here, this is
    `scipy.signal.wiener` with `noise=σ²`.

    Learnable: `sigma`.

    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(64, 64)
    >>> bool(LocalWiener()(noisy).std() < 0.05)
    True
    """

    def __init__(
        self,
        window: int = 5,
        *,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        super().__init__(sigma, color, learnable)
        self.window = window

    def _residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return wiener_residual(x, sigma * sigma, self.window)
