"""TIFF, a page at a time. tifffile stores the pixels, and all other tags are copied as bytes."""

from .ome import relinked
from .reading import read
from .writing import write

__all__ = ["read", "relinked", "write"]
