"""Wavelet transforms behind one interface, which also knows how much noise each band holds."""

from ..core.level import Level
from ..inputs.arguments import choice
from .dual_tree import DTCWT
from .interface import HasBasis, Transform
from .separable import DWT
from .stationary import SWT

__all__ = ["DTCWT", "DWT", "SWT", "HasBasis", "Level", "Transform", "make_transform"]

_TRANSFORMS = {"dwt": (DWT, "sym8"), "swt": (SWT, "db2"), "dtcwt": (DTCWT, "near_sym_b")}


def make_transform(transform: str, wavelet: str | None, levels: int, border: str) -> Transform:
    """A transform by name. Without a wavelet, it takes the one that suits it."""
    kind, default = _TRANSFORMS[choice("transform", transform, _TRANSFORMS)]
    return kind(default if wavelet is None else wavelet, levels, border)
