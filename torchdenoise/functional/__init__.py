"""`denoise` and `analyze`: functions that take any kind of image, and may read its values."""
