"""DICOM, in and out."""

from .errors import DicomError, DicomWarning, NoImages
from .read.reader import read_dicom, read_series
from .read.recognition import is_dicom_file
from .write.writer import write_dicom

__all__ = [
    "DicomError",
    "DicomWarning",
    "NoImages",
    "is_dicom_file",
    "read_dicom",
    "read_series",
    "write_dicom",
]
