"""The denoisers, one method per file."""
