"""What the modules are built on: settings, weights, wavelet levels and their statistics."""
