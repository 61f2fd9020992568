"""The denoisers, one method a file."""
