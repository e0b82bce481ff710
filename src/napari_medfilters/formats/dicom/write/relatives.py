"""Pictures that were made from a DICOM scan, and no longer match its frames."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from ..read.frame_headers import Frame
from ..read.geometry import Vector
from ..read.stacking import Stack
from .derived_header import mark_lossy_history
from .new_series import remove
from .source_header import read_source

_LETTERS = "RL", "AP", "FH"  # Against and along each of the patient's axes.
_FAINTEST_COSINE = 0.01


@dataclass(frozen=True)
class Relative:
    """The origin of such a picture, which joins the study of this frame."""

    frame: Frame
    is_parallel: bool  # Its rows and columns run as the frame's do.

    def header(self) -> Dataset:
        """The frame's, with the Patient Orientation of the picture."""
        dataset = read_source(self.frame, keep_private=False).dataset
        mark_lossy_history(dataset, self.frame)
        if not self.is_parallel:
            remove(dataset, "PatientOrientation")
        elif orientation := self.frame.plane.orientation:
            dataset.PatientOrientation = [_in_letters(orientation[:3]), _in_letters(orientation[3:])]
        return dataset


def _in_letters(direction: Vector) -> str:
    axes = [axis for axis in np.argsort(np.abs(direction))[::-1] if abs(direction[axis]) > _FAINTEST_COSINE]
    return "".join(_LETTERS[axis][direction[axis] > 0] for axis in axes)


def relative_of(origin: Any, is_parallel: bool) -> Relative | None:
    """None for the origin of a scan in another format."""
    return Relative(origin.frames[0], is_parallel) if isinstance(origin, Stack) else None
