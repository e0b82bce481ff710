"""Files to `Scan` and back. Nothing here knows of Qt, napari or Numba."""

from .errors import DicomError, DicomWarning
from .files import is_dicom
from .reading import read_dicom
from .scan import Scan
from .writing import write_dicom

__all__ = ["DicomError", "DicomWarning", "Scan", "is_dicom", "read_dicom", "write_dicom"]
