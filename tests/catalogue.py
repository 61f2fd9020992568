"""Every public module, in each form that takes its own path through the code."""

from functools import partial

import torchdenoise as td

# Each takes `sigma=`, `color=` and `learnable=`.
DENOISERS = {
    "bayes": td.WaveletThreshold,
    "sure-garrote": partial(td.WaveletThreshold, "sure", "garrote", wavelet="bior2.2"),
    "bayes-hard": partial(td.WaveletThreshold, "bayes", "hard", wavelet="db2", border="zero"),
    "universal": partial(td.WaveletThreshold, "universal", wavelet="haar", border="periodization"),
    "multiple": partial(td.WaveletThreshold, 2.0, "garrote", wavelet="db2", border="reflect"),
    "median-deviation": td.MedianDeviationThreshold,
    "mixed-prior": td.MixedPriorBayes,
    "mixed-prior-exact": partial(td.MixedPriorBayes, posterior="exact", wavelet="qmf9"),
    "local-wiener": td.LocalWiener,
    "pm2": td.ModifiedWiener,
    "pm1": partial(td.ModifiedWiener, 3, variant="pm1"),
    "median": td.MedianFilter,
    "sigma-filter": partial(td.SigmaFilter, 3),
    "dirichlet": partial(td.DirichletAdaptiveFilter, length=9, iterations=3),
    "dirichlet-literal": partial(
        td.DirichletAdaptiveFilter, 3, length=5, iterations=2, noise_from="predictive"
    ),
    "lawml": partial(td.WaveletWiener, "ml", wavelet="db2"),
    "lawmap": td.WaveletWiener,
    "bivariate": partial(td.BivariateShrink, wavelet="db2"),
    "context": partial(td.ContextThreshold, wavelet="db2", levels=2),
    "bayes-swt": partial(td.WaveletThreshold, transform="swt"),
    "mixed-prior-swt": partial(td.MixedPriorBayes, transform="swt", levels=2),
    "learned": td.LearnedShrinkage,
    "auto": td.AutoDenoiser,
    "bivariate-dtcwt": partial(td.BivariateShrink, transform="dtcwt", levels=2),
}
PSF = [[0.0, 1, 0, 0], [1, 6, 2, 1], [0, 2, 1, 0]]  # Even-sized, lopsided and not normalised.
DEBLURRERS = {
    "wiener": partial(td.WienerDeconvolution, PSF),
    "least-squares": partial(td.ConstrainedLeastSquares, PSF, border="periodic"),
    "plug-and-play": lambda **options: td.PlugAndPlayDeconvolution(
        PSF, td.ModifiedWiener(), steps=2, **options
    ),
    "forward": partial(td.ForWaRD, PSF, levels=2, border="periodic"),
    "richardson-lucy": partial(td.RichardsonLucy, PSF, max_iterations=5),
    "vaguelette": partial(td.VagueletteDeconvolution, PSF, levels=2, border="periodic"),
}
COMPOSED = {
    "pipeline": lambda **options: td.Pipeline(td.LocalWiener(**options), td.MedianFilter()),
    "tiled": lambda **options: td.Tiled(td.ModifiedWiener(3, **options), tile=24),
    "cycle-spin": lambda **options: td.CycleSpin(td.WaveletThreshold(levels=2, **options), 3),
    "stabilized": lambda **options: td.VarianceStabilized(td.ModifiedWiener(**options), **options),
}
MODULES = DENOISERS | DEBLURRERS | COMPOSED
BUILDING_BLOCKS = {td.Denoiser, td.WaveletDenoiser, td.Deblurrer, td.DWT, td.SWT, td.Tunable}
IGNORE_SIGMA = {"median-deviation", "median"}
