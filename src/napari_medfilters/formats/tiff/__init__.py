"""TIFF, through tifffile. What tells how to show and measure a file is kept, or the file is refused."""

from .reader import read
from .writer import write

__all__ = ["read", "write"]
