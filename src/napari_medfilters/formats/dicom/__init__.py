"""DICOM, in and out."""

from .errors import DicomError, DicomWarning, NoImages
from .read.acquisition_parameters import with_parameters
from .read.reader import read_series, reload_scan
from .read.recognition import is_dicom_file
from .read.scan_description import split_components, stored_shape
from .write.secondary_capture import derived_picture_of
from .write.writer import write_dicom

__all__ = [
    "DicomError",
    "DicomWarning",
    "NoImages",
    "derived_picture_of",
    "is_dicom_file",
    "read_series",
    "reload_scan",
    "split_components",
    "stored_shape",
    "with_parameters",
    "write_dicom",
]
