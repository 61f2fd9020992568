"""Wavelet transforms with a common interface, which also gives the noise level of each band."""

from ..core.level import Level
from ..inputs.arguments import checked_dims, choice, require_2d
from .dual_tree import DTCWT
from .interface import HasBasis, Transform
from .separable import DWT
from .stationary import SWT

__all__ = ["DTCWT", "DWT", "SWT", "HasBasis", "Level", "Transform", "make_transform"]

_SEPARABLE = {"dwt": DWT, "swt": SWT}
_DEFAULT_WAVELETS = {2: {"dwt": "sym8", "swt": "db2"}, 3: {"dwt": "sym4", "swt": "db2"}}
_DEFAULT_LEVELS = {2: 5, 3: 3}  # Each leaves about a thousandth of the noise in the low band.


def make_transform(
    transform: str, wavelet: str | None, levels: int | None, border: str, spatial_dims: int = 2
) -> Transform:
    """Create a transform by name. If `wavelet` or `levels` is None, a suitable default is used."""
    checked_dims(spatial_dims)
    levels = _DEFAULT_LEVELS[spatial_dims] if levels is None else levels
    if choice("transform", transform, [*_SEPARABLE, "dtcwt"]) == "dtcwt":
        require_2d(spatial_dims, "transform='dtcwt'", "its six directions lie in a plane")
        return DTCWT("near_sym_b" if wavelet is None else wavelet, levels, border)
    wavelet = _DEFAULT_WAVELETS[spatial_dims][transform] if wavelet is None else wavelet
    return _SEPARABLE[transform](wavelet, levels, border, spatial_dims=spatial_dims)
