"""The denoising and deblurring methods, by their command-line names."""

import ast
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torchdenoise as td

# For each name: the class, and a short description.
DENOISERS = {
    "auto": ("AutoDenoiser", "measures real noise and removes it; the best result"),
    "learned-shrinkage": ("LearnedShrinkage", "the best result on white noise"),
    "mixed-prior-bayes": ("MixedPriorBayes", "fast wavelet shrinkage, with clean flat areas"),
    "wavelet-threshold": ("WaveletThreshold", "the fastest wavelet method"),
    "wavelet-wiener": ("WaveletWiener", "wavelet shrinkage by local variance"),
    "bivariate-shrink": ("BivariateShrink", "wavelet shrinkage that preserves edges"),
    "context-threshold": ("ContextThreshold", "wavelet thresholds from similar neighbourhoods"),
    "median-deviation-threshold": ("MedianDeviationThreshold", "a mild threshold that needs no σ"),
    "local-wiener": ("LocalWiener", "the fastest of all"),
    "modified-wiener": ("ModifiedWiener", "a local filter that also smooths along edges"),
    "non-local-means": ("NonLocalMeans", "averages similar patches; good, with no learned weights"),
    "total-variation": ("TotalVariation", "for flat regions with sharp edges"),
    "bilateral-filter": ("BilateralFilter", "fast edge-preserving smoothing"),
    "median-filter": ("MedianFilter", "a fast filter for impulse noise and dead pixels"),
    "impulse-filter": ("ImpulseFilter", "replaces only the pixels that impulse noise has hit"),
    "stripe-filter": ("StripeFilter", "removes the offsets of rows and columns"),
    "notch-filter": ("NotchFilter", "removes periodic patterns"),
    "sigma-filter": ("SigmaFilter", "for sharp steps between flat areas"),
    "dirichlet-adaptive-filter": (
        "DirichletAdaptiveFilter",
        "the method of Woo and Kim (2018); slow",
    ),
}
_SPECIALISED = "impulse-filter", "stripe-filter", "notch-filter"
FOR_WHITE_NOISE = [name for name in DENOISERS if name not in _SPECIALISED]
DEBLURRERS = {
    "plug-and-play": ("PlugAndPlayDeconvolution", "the best result"),
    "richardson-lucy": ("RichardsonLucy", "for photon counts, with no learned prior"),
    "forward": ("ForWaRD", "the next best on photographs, and much faster"),
    "vaguelette": ("VagueletteDeconvolution", "the method of Jun et al. (2009)"),
    "wiener": ("WienerDeconvolution", "the fastest"),
    "constrained-least-squares": ("ConstrainedLeastSquares", "as fast as wiener, and smoother"),
}
_2D_ONLY = "dirichlet-adaptive-filter", "vaguelette"
Methods = Mapping[str, tuple[str, str]]


def method_options(name: str, methods: Methods) -> dict[str, Any]:
    """Return the arguments that `--option` can set, with their defaults."""
    if name not in methods:
        raise ValueError(f"--method must be one of {', '.join(methods)}; got {name!r}")
    parameters = inspect.signature(getattr(td, methods[name][0])).parameters
    hidden = "psf", "sigma", "learnable", "spatial_dims"
    return {key: parameter.default for key, parameter in parameters.items() if key not in hidden}


def make_method(
    name: str, options: Sequence[str] = (), methods: Methods = DENOISERS, **fixed: Any
) -> Any:
    """Build a module from its name and `NAME=VALUE` options."""
    known, arguments = method_options(name, methods), {}
    for option in options:
        key, equals, text = option.partition("=")
        key = key.strip().replace("-", "_")
        if not equals or key not in known:
            raise ValueError(
                f"--option must be NAME=VALUE, where {name} has {', '.join(known)}; got {option!r}"
            )
        try:
            arguments[key] = ast.literal_eval(text.strip())
        except (SyntaxError, ValueError):
            arguments[key] = text.strip()
    if arguments.get("denoiser") is not None:
        if (inner := arguments["denoiser"]) not in list(DENOISERS):
            raise ValueError(f"denoiser must be one of {', '.join(DENOISERS)}; got {inner!r}")
        arguments["denoiser"] = make_method(inner, spatial_dims=fixed.get("spatial_dims", 2))
    return getattr(td, methods[name][0])(**arguments, **fixed)


def default_modules(**options: Any) -> list[tuple[str, Any]]:
    """Return the name and the module of each method, for images and then for volumes."""
    modules = []
    for dims in (2, 3):
        psf = {"psf": td.psf.gaussian(1.0, spatial_dims=dims)}
        for methods, fixed in ((DENOISERS, options), (DEBLURRERS, psf | options)):
            names = [name for name in methods if dims == 2 or name not in _2D_ONLY]
            modules += [(n, make_method(n, (), methods, spatial_dims=dims, **fixed)) for n in names]
    return modules
