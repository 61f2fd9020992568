"""The public names. Everything here is kept working in every later release."""

from .auto import AutoDenoiser
from .base.denoiser import Denoiser
from .compose.cycle_spin import CycleSpin
from .compose.pipeline import Pipeline
from .compose.subspace import Subspace
from .compose.tiled import Tiled
from .compose.variance_stabilized import VarianceStabilized
from .core.level import Level
from .core.statistics import Statistic
from .deblur.common.deblurrer import Deblurrer
from .deblur.common.problem import Problem
from .deblur.forward import ForWaRD
from .deblur.least_squares import ConstrainedLeastSquares
from .deblur.plug_and_play import PlugAndPlayDeconvolution
from .deblur.richardson_lucy import RichardsonLucy
from .deblur.vaguelette import VagueletteDeconvolution
from .deblur.wiener import WienerDeconvolution
from .denoisers.bilateral import BilateralFilter
from .denoisers.bivariate import BivariateShrink
from .denoisers.context import ContextThreshold
from .denoisers.dirichlet import DirichletAdaptiveFilter
from .denoisers.impulse import ImpulseFilter
from .denoisers.learned_shrinkage import LearnedShrinkage
from .denoisers.local_wiener import LocalWiener
from .denoisers.median import MedianFilter
from .denoisers.median_deviation import MedianDeviationThreshold
from .denoisers.mixed_prior import MixedPriorBayes
from .denoisers.modified_wiener import ModifiedWiener
from .denoisers.non_local_means import NonLocalMeans
from .denoisers.notch import NotchFilter
from .denoisers.sigma_filter import SigmaFilter
from .denoisers.stripe import StripeFilter
from .denoisers.total_variation import TotalVariation
from .denoisers.wavelet import WaveletDenoiser
from .denoisers.wavelet_threshold import WaveletThreshold
from .denoisers.wavelet_wiener import WaveletWiener
from .functional.analysis import Analysis, analyze
from .functional.deconvolve import deconvolve
from .functional.denoise import denoise
from .metrics import psnr
from .noise.mad import estimate_sigma
from .noise.profile import NoiseProfile
from .noise.synthesis import add_noise
from .tunable import Tunable
from .tuning.fit import fit
from .tuning.storage import load, save
from .wavelets import DWT, SWT

__all__ = [
    "DWT",
    "SWT",
    "Analysis",
    "AutoDenoiser",
    "BilateralFilter",
    "BivariateShrink",
    "ConstrainedLeastSquares",
    "ContextThreshold",
    "CycleSpin",
    "Deblurrer",
    "Denoiser",
    "DirichletAdaptiveFilter",
    "ForWaRD",
    "ImpulseFilter",
    "LearnedShrinkage",
    "Level",
    "LocalWiener",
    "MedianDeviationThreshold",
    "MedianFilter",
    "MixedPriorBayes",
    "ModifiedWiener",
    "NoiseProfile",
    "NonLocalMeans",
    "NotchFilter",
    "Pipeline",
    "PlugAndPlayDeconvolution",
    "Problem",
    "RichardsonLucy",
    "SigmaFilter",
    "Statistic",
    "StripeFilter",
    "Subspace",
    "Tiled",
    "TotalVariation",
    "Tunable",
    "VagueletteDeconvolution",
    "VarianceStabilized",
    "WaveletDenoiser",
    "WaveletThreshold",
    "WaveletWiener",
    "WienerDeconvolution",
    "add_noise",
    "analyze",
    "deconvolve",
    "denoise",
    "estimate_sigma",
    "fit",
    "load",
    "psnr",
    "save",
]
