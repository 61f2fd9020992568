"""The median-deviation threshold of Cho and Lee (2001)."""

from torch import Tensor

from ..core.settings import Learnable
from ..core.statistics import Statistic, statistic_with_parts
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..ops.shrinkage import threshold_residual
from ..ops.statistics import median
from ..tunable import Tunable
from ..wavelets import Level, make_transform
from .wavelet import WaveletDenoiser


def median_deviation(values: Tensor) -> Tensor:
    """Return the median absolute deviation, median|d − median(d)|, over the last axis."""
    return median((values - median(values)[..., None]).abs())


@with_shared_arguments
class MedianDeviationThreshold(WaveletDenoiser):
    """Soft-thresholds all bands of a level at the mean of their median deviations.

    It needs no σ, and ignores one if given. The paper's setting is
    `wavelet="bior1.3", levels=1`.

    Args:
        levels: The maximum number of levels.
        sigma: Ignored, as the method needs none.

    Learnable: `threshold_gain`, per level and band.

    Notes:
        It is included to reproduce the paper. It removes little, which is safe on weak noise but
        leaves much of a strong one. It takes several times as long as `WaveletThreshold`. Raise
        `levels` to remove coarser noise.

    See Also:
        - `WaveletThreshold`: Faster, and more accurate on white noise.
        - `MixedPriorBayes`: More accurate still.

    References:
        - Hyun-sug Cho and Hyoung Lee, "Choice of Wavelet-Thresholds for Denoising image". 2001. In
          Korean.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> result = td.MedianDeviationThreshold(wavelet="bior1.3", levels=1)(noisy)
    """

    rule_halo = 0
    _uses_sigma = False

    def __init__(
        self,
        *,
        wavelet: str | None = None,
        levels: int = 2,
        transform: str = "dwt",
        border: str = "symmetric",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        basis = make_transform(transform, wavelet, levels, border, spatial_dims)
        gain = Tunable("threshold_gain", 1.0, (basis.levels, basis.bands))
        super().__init__(basis, sigma, color, learnable, gain)

    def statistics(self) -> dict[str, Statistic]:
        return {"deviation": statistic_with_parts(lambda level: level.values, _deviation)}

    def rule(self, level: Level, deviation: Tensor) -> Tensor:
        threshold = deviation.mean(2, keepdim=True) * self.per_band("threshold_gain", level)
        return threshold_residual(level.values, threshold)


def _deviation(values: Tensor, parts: int) -> Tensor:
    """The magnitudes of complex coefficients are already deviations from a median of 0."""
    return median_deviation(values) if parts == 1 else median(values)
