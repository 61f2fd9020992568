"""The bilateral filter of Tomasi and Manduchi (1998)."""

from torch import Tensor

from ..backend.dispatch import needs_grad
from ..core.settings import Learnable, overridable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import none_if_empty
from ..ops.axes import Sides, max_side
from ..ops.convolution import without_offset
from ..ops.similarity import similarity_residual
from ..ops.windows import window_mean
from ..tunable import Tunable
from .window import WindowFilter

_DEFAULT_WINDOW = {2: 7, 3: 5}  # By the number of spatial axes.


@with_shared_arguments
class BilateralFilter(WindowFilter):
    """Averages the pixels of each window that are close to its centre in position and in value.

    A pixel at distance r, whose value g differs by Δg, has the weight
    exp(−r²/(2·width²) − Δg²/(2·(threshold·σ)²)).

    Args:
        window: The window size in pixels: one odd number, or one per axis. By default 7, or 5 for
            volumes.
        width: The standard deviation of the spatial weights, in pixels.
        threshold: The standard deviation of the intensity weights, in units of σ.
        smoothing: Blends g from the pixel (0) to the less noisy mean of a 3-pixel-wide window (1).
            0 gives the textbook filter, for which `threshold` should be about 2.5.

    Learnable: `sigma`, `width`, `threshold`, `smoothing`.

    Notes:
        The run time grows with the area of the window, and by default is less than half that of
        `NonLocalMeans`. Change `threshold` first; larger values smooth more. On weak noise, most
        other methods are more accurate.

    See Also:
        - `NonLocalMeans`: Compares patches, which is slower and more accurate on white noise.
        - `SigmaFilter`: A faster filter with equal weights inside a threshold.

    References:
        - C. Tomasi and R. Manduchi, "Bilateral Filtering for Gray and Color Images". ICCV, 839–846,
          1998. doi:10.1109/ICCV.1998.710815.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.BilateralFilter()(noisy)
        >>> plain = td.BilateralFilter(5, threshold=2.5, smoothing=0)(noisy, sigma=0.1)
    """

    def __init__(
        self,
        window: Sides | None = None,
        *,
        width: Numbers = 3.03,
        threshold: Numbers = 1.31,
        smoothing: Numbers = 0.61,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        settings = (
            Tunable("width", width, ()),
            Tunable("threshold", threshold, ()),
            Tunable("smoothing", smoothing, (), zero=True),
        )
        super().__init__(sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.window = _DEFAULT_WINDOW[spatial_dims] if window is None else window

    @overridable
    def halo(self) -> int:
        return max_side(self.window) // 2 + 1

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        guide, smoothing = x, self.setting("smoothing", x)
        if needs_grad(smoothing) or none_if_empty(smoothing) is not None:
            guide = without_offset(x, x.ndim - 2)
            guide = guide.lerp(window_mean(guide, 3, 1, x.ndim - 2), smoothing)
        bandwidth, width = 2**0.5 * self.setting("threshold", x) * sigma, self.setting("width", x)
        return similarity_residual(x, guide, bandwidth, x.new_zeros(()), width, self.window)
