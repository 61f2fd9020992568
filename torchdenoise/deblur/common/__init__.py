"""Code shared by the deblurrers."""
