"""TIFF files, one page at a time. tifffile stores the pixels; other tags are copied as bytes."""

from .ome import update_ome_xml
from .reading import read
from .writing import write

__all__ = ["read", "update_ome_xml", "write"]
