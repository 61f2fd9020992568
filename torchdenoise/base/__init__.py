"""The base classes: the contract of every module, and the three steps of every method."""

from ..core.settings import Learnable
from .denoiser import Denoiser, View
from .measurements import Measurements
from .method import Method
from .module import ImageModule, spatial_dims_of

__all__ = [
    "Denoiser",
    "ImageModule",
    "Learnable",
    "Measurements",
    "Method",
    "View",
    "spatial_dims_of",
]
