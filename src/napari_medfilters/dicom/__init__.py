"""Files to `Scan` and back. Nothing here knows of Qt, napari or Numba."""

from .errors import DicomError, DicomWarning
from .files import is_dicom
from .reading import read_dicom
from .scan import Scan

__all__ = ["DicomError", "DicomWarning", "Scan", "is_dicom", "read_dicom"]
