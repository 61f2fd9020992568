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
}
MODULES = {**DENOISERS}
IGNORE_SIGMA = {"median-deviation"}
