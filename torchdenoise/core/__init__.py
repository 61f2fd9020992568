"""Building blocks of the modules: settings, weights, wavelet levels and their statistics."""
