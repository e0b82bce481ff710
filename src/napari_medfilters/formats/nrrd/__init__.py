"""NRRD. pynrrd interprets the header. It reads voxels with no limit and no slabs, so we do that."""

from .header import data_file_of
from .reader import read
from .writer import write

__all__ = ["data_file_of", "read", "write"]
