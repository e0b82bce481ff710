"""NRRD. pynrrd parses the header. We read the voxels, because it has no size limit and no partial reads."""

from .nrrd_header import data_files_of
from .nrrd_reader import read
from .nrrd_writer import write

__all__ = ["data_files_of", "read", "write"]
