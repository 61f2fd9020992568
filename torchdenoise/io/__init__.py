"""Image files, PSF tables and atomic writes."""
