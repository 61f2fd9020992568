"""The public names. Everything here is kept working in every later release."""

from .denoisers.local_wiener import LocalWiener
from .denoisers.median_deviation import MedianDeviationThreshold
from .denoisers.mixed_prior import MixedPriorBayes
from .denoisers.modified_wiener import ModifiedWiener
from .denoisers.wavelet_threshold import WaveletThreshold
from .noise.estimate import estimate_sigma
from .noise.measure import psnr
from .noise.synthesise import add_noise

__all__ = [
    "LocalWiener",
    "MedianDeviationThreshold",
    "MixedPriorBayes",
    "ModifiedWiener",
    "WaveletThreshold",
    "add_noise",
    "estimate_sigma",
    "psnr",
]
