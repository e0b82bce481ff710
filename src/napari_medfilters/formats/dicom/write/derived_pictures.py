"""Projections, crops and other images that were made from a DICOM scan, and no longer match its frames."""

from dataclasses import dataclass

from pydicom.dataset import Dataset

from ....scan.model import Scan, header_of
from ..read.frame_geometry import in_letters
from ..read.frame_headers import DicomFrame
from ..read.stacking import FrameStack
from .derived_header import mark_lossy_history
from .new_series import remove
from .source_header import read_source


@dataclass(frozen=True)
class DerivedPicture:
    """The source of such an image, which is written into the study of this frame."""

    frame: DicomFrame
    is_parallel: bool  # Its rows and columns run as the frame's do.
    same_units: bool

    def header(self) -> Dataset:
        """The source frame's header, with the Patient Orientation of the derived image."""
        dataset = read_source(self.frame, keep_private=False).dataset
        mark_lossy_history(dataset, self.frame)
        if not self.is_parallel:
            remove(dataset, "PatientOrientation")
        elif orientation := self.frame.plane.orientation:
            dataset.PatientOrientation = [in_letters(orientation[:3]), in_letters(orientation[3:])]
        return dataset


def derived_picture_of(scan: Scan, is_parallel: bool, same_units: bool) -> DerivedPicture | None:
    """The source to record for an image made from this scan. None unless the scan is DICOM."""
    stack = header_of(scan, FrameStack)
    return None if stack is None else DerivedPicture(stack.frames[0], is_parallel, same_units)
