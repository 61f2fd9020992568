"""Video files, through PyAV. Each frame is a page, and all other streams are copied."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
