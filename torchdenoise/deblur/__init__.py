"""The deblurrers, one method per file. Their shared code is in `common`."""
