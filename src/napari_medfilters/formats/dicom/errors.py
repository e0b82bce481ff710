"""The public error and warning of DICOM."""

from functools import partial

from ...scan.problems import ScanWarning
from ..storage import errors


class DicomError(errors.FormatError):
    """A file cannot be read. The message names the file and the cause."""


class NoImages(DicomError):
    """The files are valid, but none is an image."""


class DicomWarning(ScanWarning):
    """A scan was read or written, but something about it deserves a look."""


dicom_errors_naming = partial(errors.errors_naming, kind=DicomError)
