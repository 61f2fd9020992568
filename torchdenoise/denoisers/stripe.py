"""The filter for stripes: offsets of whole rows or columns."""

from typing import Any

from torch import Tensor

from ..base.denoiser import Denoiser
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..preprocess.stripes import remove_stripes
from ..tunable import Tunable


@with_shared_arguments
class StripeFilter(Denoiser):
    """Removes the offset of each column or row, as of a detector's elements or amplifiers.

    The offsets come from the median step between neighbouring columns, and a Wiener filter keeps
    the scene out of them. A line in the scene that crosses most of the image is removed too. Other
    noise stays. Each slice of a volume has its own offsets, and the filter cannot be tiled.

    Args:
        direction: Which have offsets: `"columns"`, `"rows"` or `"both"`.
        gain: A factor on the stripes' estimated variance. Above 1, wider stripes are removed.
        sigma: Ignored, as the method needs none.

    Learnable: `gain`.

    Notes:
        Set `direction` first if you know it, so that long lines in the other direction are kept.
        Raise `gain` if stripes remain. Only offsets are removed, and not differences in
        sensitivity.

    See Also:
        - `NotchFilter`: For periodic patterns in any direction.
        - `denoise`: Can remove stripes and the other noise in one call.

    Examples:
        >>> import torch, torchdenoise as td
        >>> striped = torch.linspace(0, 1, 64)[:, None] + 0.05 * torch.randn(64)
        >>> result = td.StripeFilter("columns")(striped)
    """

    _uses_sigma = False

    def __init__(
        self,
        direction: str = "both",
        *,
        gain: Numbers = 1.0,
        sigma: Numbers | None = None,
        color: str = "independent",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        setting = Tunable("gain", gain, ())
        super().__init__(sigma, color, learnable, setting, spatial_dims=spatial_dims)
        self.direction = direction

    def _checked(self, name: str, value: Any) -> Any:
        if name == "direction":
            return choice(name, value, ("both", "columns", "rows"))
        return super()._checked(name, value)

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x - remove_stripes(x, self.direction, self.setting("gain", x))
