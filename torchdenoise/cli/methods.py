"""The methods by their command-line names."""

from typing import Any

import torchdenoise as td

DENOISERS = {
    "auto": "AutoDenoiser",
    "learned-shrinkage": "LearnedShrinkage",
    "mixed-prior-bayes": "MixedPriorBayes",
    "wavelet-threshold": "WaveletThreshold",
    "median-deviation-threshold": "MedianDeviationThreshold",
    "wavelet-wiener": "WaveletWiener",
    "bivariate-shrink": "BivariateShrink",
    "context-threshold": "ContextThreshold",
    "local-wiener": "LocalWiener",
    "modified-wiener": "ModifiedWiener",
    "median-filter": "MedianFilter",
    "sigma-filter": "SigmaFilter",
    "dirichlet-adaptive-filter": "DirichletAdaptiveFilter",
}
DEFAULT_DENOISER = "auto"


def make_denoiser(name: str) -> Any:
    if name not in DENOISERS:
        raise ValueError(f"--method must be one of {', '.join(DENOISERS)}; got {name!r}")
    return getattr(td, DENOISERS[name])()
