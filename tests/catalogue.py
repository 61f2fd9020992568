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
    "total-variation": partial(td.TotalVariation, iterations=6),
    "non-local-means": partial(td.NonLocalMeans, 5, patch=3),
    "bilateral": partial(td.BilateralFilter, 5),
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
    "subspace": lambda **options: td.Subspace(td.ModifiedWiener(3, **options)),
}
FOR_OTHER_NOISE = {
    "impulse": partial(td.ImpulseFilter, 1.0),  # So low that it finds some in Gaussian noise.
    "stripe": td.StripeFilter,
    "notch": partial(td.NotchFilter, 1.2),
}
MODULES = DENOISERS | DEBLURRERS | COMPOSED | FOR_OTHER_NOISE
RELEASED = MODULES | {"plug-and-play-default": partial(td.PlugAndPlayDeconvolution, PSF, steps=1)}
BUILDING_BLOCKS = {td.Denoiser, td.WaveletDenoiser, td.Deblurrer, td.DWT, td.SWT, td.Tunable}
IGNORE_SIGMA = {"median-deviation", "median"}


def in_3d(make, *arguments, **options):
    return partial(make, *arguments, spatial_dims=3, **options)


PSF_3D = [[[0.0, 1, 0], [0, 1, 0]], [[1, 9, 2], [0, 2, 1]], [[0, 0, 0], [1, 1, 0]]]
VOLUME_DENOISERS = {
    "bayes-3d": in_3d(td.WaveletThreshold),
    "sure-swt-3d": in_3d(td.WaveletThreshold, "sure", transform="swt", levels=2),
    "median-deviation-3d": in_3d(td.MedianDeviationThreshold),
    "mixed-prior-3d": in_3d(td.MixedPriorBayes, wavelet="db2", window=[3, (3, 5, 5)]),
    "lawmap-3d": in_3d(td.WaveletWiener, wavelet="haar", border="periodization"),
    "bivariate-3d": in_3d(td.BivariateShrink, wavelet="db2"),
    "context-3d": in_3d(td.ContextThreshold, wavelet="haar", levels=2),
    "local-wiener-3d": in_3d(td.LocalWiener, (3, 5, 5)),
    "pm2-3d": in_3d(td.ModifiedWiener, 3),
    "median-3d": in_3d(td.MedianFilter),
    "sigma-filter-3d": in_3d(td.SigmaFilter, (3, 1, 5)),
    "total-variation-3d": in_3d(td.TotalVariation, iterations=4),
    "non-local-means-3d": in_3d(td.NonLocalMeans, 3, patch=(1, 3, 3)),
    "bilateral-3d": in_3d(td.BilateralFilter, 3),
    "learned-3d": in_3d(td.LearnedShrinkage),
    "auto-3d": in_3d(td.AutoDenoiser),
}
VOLUMES = VOLUME_DENOISERS | {
    "wiener-3d": in_3d(td.WienerDeconvolution, PSF_3D),
    "least-squares-3d": in_3d(td.ConstrainedLeastSquares, PSF_3D, border="periodic"),
    "plug-and-play-3d": in_3d(
        lambda **options: td.PlugAndPlayDeconvolution(
            PSF_3D, td.LocalWiener(3, spatial_dims=3), steps=2, **options
        )
    ),
    "forward-3d": in_3d(td.ForWaRD, PSF_3D, levels=1, border="periodic"),
    "richardson-lucy-3d": in_3d(td.RichardsonLucy, PSF_3D, max_iterations=3, border="periodic"),
    "pipeline-3d": in_3d(
        lambda **o: td.Pipeline(td.LocalWiener(3, **o), td.MedianFilter(spatial_dims=3))
    ),
    "tiled-3d": in_3d(lambda **o: td.Tiled(td.ModifiedWiener(3, **o), tile=(4, 24, 24))),
    "cycle-spin-3d": in_3d(lambda **o: td.CycleSpin(td.WaveletThreshold(wavelet="haar", **o), 3)),
    "stabilized-3d": in_3d(lambda **o: td.VarianceStabilized(td.ModifiedWiener(3, **o), **o)),
    "subspace-3d": in_3d(lambda **o: td.Subspace(td.LocalWiener(3, **o))),
}
QUICK_VOLUMES = {"bayes-3d", "local-wiener-3d"}  # The others are marked as thorough.
IGNORE_SIGMA |= {"median-deviation-3d", "median-3d"}
