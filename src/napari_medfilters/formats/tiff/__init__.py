"""TIFF, through tifffile. A file's display and calibration tags are kept, or else it is refused."""

from .reader import read
from .writer import write

__all__ = ["read", "write"]
