"""TIFF, through tifffile. What tells how to show and measure a file is kept, or the file is refused."""

from .tiff_reader import read
from .tiff_writer import write

__all__ = ["read", "write"]
