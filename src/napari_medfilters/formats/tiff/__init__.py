"""TIFF, through tifffile. A file's display and calibration tags are kept, or else it is refused."""

from .tiff_reader import read
from .tiff_writer import write

__all__ = ["read", "write"]
