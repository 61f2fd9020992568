"""Wavelet transforms behind one interface, which also knows how much noise each band holds."""

from ..arguments import choice
from .interface import Level, Transform
from .separable import DWT

__all__ = ["DWT", "Level", "Transform", "make_transform"]

_TRANSFORMS = {"dwt": DWT}


def make_transform(transform: str, wavelet: str, levels: int, border: str) -> Transform:
    return _TRANSFORMS[choice("transform", transform, _TRANSFORMS)](wavelet, levels, border)
