"""DICOM, in and out."""

from .errors import DicomError, DicomWarning, NoImages
from .read.description import split_components, stored_shape
from .read.reader import read_again, read_dicom, read_series
from .read.recognition import is_dicom_file
from .write.relatives import relative_of
from .write.writer import write_dicom

__all__ = [
    "DicomError",
    "DicomWarning",
    "NoImages",
    "is_dicom_file",
    "read_again",
    "read_dicom",
    "read_series",
    "relative_of",
    "split_components",
    "stored_shape",
    "write_dicom",
]
