"""The deblurrers, one method a file, and the Fourier machinery that they share."""
