"""Pictures that were made from a DICOM scan, and no longer match its frames."""

from dataclasses import dataclass
from typing import Any

from ..read.frame_headers import Frame
from ..read.stacking import Stack


@dataclass(frozen=True)
class Relative:
    """The origin of such a picture, which joins the study of this frame."""

    frame: Frame


def relative_of(origin: Any) -> Relative | None:
    """None for the origin of a scan in another format."""
    if isinstance(origin, Stack):
        return Relative(origin.frames[0])
    return origin if isinstance(origin, Relative) else None
