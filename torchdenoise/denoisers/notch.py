"""The notch filter for periodic patterns."""

from typing import Any

from torch import Tensor

from ..base.denoiser import Denoiser
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, integer
from ..inputs.docstrings import with_shared_arguments
from ..preprocess.periodic import NOTCH_RADIUS, NOTCH_THRESHOLD, periodic_pattern
from ..tunable import Tunable

_MAX_RADIUS = 32


@with_shared_arguments
class NotchFilter(Denoiser):
    """Finds narrow peaks in the spectrum, and removes the periodic patterns that cause them.

    It suits electrical interference and print screens. A pattern must repeat at least eight times
    across the image. One that belongs to the scene, such as a brick wall, is removed too. Other
    noise stays. Each slice of a volume has its own peaks, and the filter cannot be tiled.

    Args:
        threshold: How many times the power of a peak exceeds all that on a ring around it.
        radius: Half the width of a notch, in frequency bins. Raise it for a pattern that drifts.
        sigma: Ignored, as the method needs none.

    Learnable: `threshold`.

    Notes:
        It takes Fourier transforms of whole slices, so its memory grows with their size. Change
        `threshold` first: lower it if a pattern remains, and raise it if parts of the scene are
        lost.

    See Also:
        - `StripeFilter`: For offsets of rows or columns that are not periodic.
        - `denoise`: Can remove periodic patterns and the other noise in one call.

    References:
        - A. Papoulis, "A new algorithm in spectral analysis and band-limited extrapolation". IEEE
          Trans. Circuits and Systems, 22(9), 735–742, 1975. The treatment of the borders.

    Examples:
        >>> import torch, torchdenoise as td
        >>> scan = torch.linspace(0, 1, 64)[:, None] + 0.1 * torch.sin(1.2 * torch.arange(64))
        >>> result = td.NotchFilter()(scan)
    """

    _uses_sigma = False

    def __init__(
        self,
        threshold: Numbers = NOTCH_THRESHOLD,
        *,
        radius: int = NOTCH_RADIUS,
        sigma: Numbers | None = None,
        color: str = "independent",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        setting = Tunable("threshold", threshold, ())
        super().__init__(sigma, color, learnable, setting, spatial_dims=spatial_dims)
        self.radius = radius

    def _checked(self, name: str, value: Any) -> Any:
        if name == "radius":
            return integer(name, value, maximum=_MAX_RADIUS)
        return super()._checked(name, value)

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return periodic_pattern(x, self.setting("threshold", x), self.radius)
