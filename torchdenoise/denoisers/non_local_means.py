"""The non-local means of Buades, Coll and Morel (2005)."""

from typing import Any

from torch import Tensor

from ..core.settings import Learnable, overridable
from ..inputs.arguments import Numbers, for_each_axis, limit_product, odd, short_repr
from ..inputs.docstrings import with_shared_arguments
from ..ops.axes import Sides, max_side, per_axis
from ..ops.similarity import patch_radii, similarity_residual
from ..tunable import Tunable
from .window import WindowFilter

# By the number of spatial axes.
_DEFAULT_WINDOW, _DEFAULT_PATCH = {2: 11, 3: 7}, {2: 5, 3: 3}
_MAX_WORK = 2**24


@with_shared_arguments
class NonLocalMeans(WindowFilter):
    """Averages the pixels of each window whose surrounding patch resembles that of the centre.

    With d² the mean squared difference between the patches of two pixels r apart, the weight is
    exp(−max(0, d² − allowance·σ²)/(h·σ)² − r²/(2·width²)).

    Args:
        window: The size of the search window in pixels: one odd number, or one per axis. By default
            11, or 7 for volumes.
        patch: The size of the compared patches, in the same form. By default 5, or 3 for volumes.
        h: The bandwidth of the weights, in units of σ. Larger values smooth more.
        allowance: The d², in units of σ², up to which a pixel has full weight. Pure noise gives 2.
        width: The standard deviation of the spatial weights, in pixels. A very large width gives
            the textbook method, which has no spatial weights.
        patchwise: Whether each patch estimates all of its pixels, and not only its centre.

    Learnable: `sigma`, `h`, `allowance`, `width`.

    Notes:
        On white noise this is the most accurate method here that has no trained weights. The run
        time grows with the area of the search window, and by default is a few times that of
        `TotalVariation`. Change `h` first, and lower `window` to save time.

    See Also:
        - `TotalVariation`: Faster, and a little less accurate.
        - `LearnedShrinkage`: More accurate, with trained weights.
        - `BilateralFilter`: Compares single pixels instead of patches, and is faster.

    References:
        - A. Buades, B. Coll and J.-M. Morel, "A non-local algorithm for image denoising". CVPR, 2,
          60–65, 2005. doi:10.1109/CVPR.2005.38.
        - A. Buades, B. Coll and J.-M. Morel, "Non-Local Means Denoising". Image Processing On Line,
          1, 208–212, 2011. doi:10.5201/ipol.2011.bcm_nlm. The patchwise form.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.NonLocalMeans()(noisy)
        >>> quicker = td.NonLocalMeans(window=7, patch=3)(noisy, sigma=0.1)
    """

    patch: Any

    def __init__(
        self,
        window: Sides | None = None,
        *,
        patch: Sides | None = None,
        h: Numbers = 0.59,
        allowance: Numbers = 2.49,
        width: Numbers = 3.16,
        patchwise: bool = True,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        settings = (
            Tunable("h", h, ()),
            Tunable("allowance", allowance, (), zero=True),
            Tunable("width", width, ()),
        )
        super().__init__(sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.window = _DEFAULT_WINDOW[spatial_dims] if window is None else window
        self.patch, self.patchwise = patch, patchwise

    def _checked(self, name: str, value: Any) -> Any:
        dims = self._spatial_ndim
        if name == "patch":
            value = for_each_axis(name, _DEFAULT_PATCH[dims] if value is None else value, dims, odd)
        if name == "patchwise" and not isinstance(value, bool):
            raise TypeError(f"patchwise must be True or False; got {short_repr(value)}")
        value = super()._checked(name, value)
        if name in ("window", "patch"):
            sizes = {"window": 1, "patch": 1} | vars(self) | {name: value}
            sides = per_axis(sizes["window"], dims) + per_axis(sizes["patch"], dims)
            limit_product("the pixels in the window times those in a patch", sides, _MAX_WORK)
        return value

    @overridable
    def halo(self) -> int:
        return max_side(self.window) // 2 + max(
            patch_radii(per_axis(self.patch, 1), self.patchwise)
        )

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        h, allowance, width = [self.setting(name, x) for name in ("h", "allowance", "width")]
        sizes = self.window, self.patch, self.patchwise
        return similarity_residual(x, x, h * sigma, allowance / (h * h), width, *sizes)
