"""DICOM, in and out."""

from .errors import DicomError, DicomWarning
from .read.reader import read_dicom
from .read.recognition import is_dicom
from .write.writer import write_dicom

__all__ = ["DicomError", "DicomWarning", "is_dicom", "read_dicom", "write_dicom"]
