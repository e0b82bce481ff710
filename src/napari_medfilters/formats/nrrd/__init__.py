"""NRRD. pynrrd parses the header. We read the voxels, because it has no size limit and no partial reads."""

from .reader import data_files_of, read
from .writer import write

__all__ = ["data_files_of", "read", "write"]
