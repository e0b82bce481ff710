"""NRRD. pynrrd interprets the header. It reads voxels with no limit and no slabs, so we do that."""

from .nrrd_header import data_file_of
from .nrrd_reader import read
from .nrrd_writer import write

__all__ = ["data_file_of", "read", "write"]
