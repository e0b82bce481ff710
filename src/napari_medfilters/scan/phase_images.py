"""Which scans are phase images, and where their magnitude is."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .model import Scan

_MAGNITUDE_NAMES = (  # By BIDS, and the last by dcm2niix.
    ("part-phase", "part-mag"),
    (r"_phase(\d)(?=\.)", r"_magnitude\1"),
    (r"_ph(?=\.nii)", ""),
)
# Chosen: neighbours across a wrap differ by this share of the range, which no edge of anatomy spans.
_WRAP = 0.8
_LEVELS = 8


def components_of(scan: Scan) -> NDArray:
    """The component of each volume, such as "phase". Empty text where the header does not say."""
    return np.asarray(scan.coordinates.get("component", ""))


def shows_wraps(plane: NDArray) -> bool:
    """Whether the values pass through their whole range, and jump from one end of it to the other."""
    plane = np.nan_to_num(np.atleast_2d(plane).astype(float), posinf=0, neginf=0)
    jump = max(np.abs(np.diff(plane, axis=axis)).max(initial=0) for axis in (0, 1))
    return bool(jump > _WRAP * np.ptp(plane) and np.histogram(plane, _LEVELS)[0].all())


def magnitude_among(phase: Scan, others: Iterable[Scan]) -> Scan | None:
    """The magnitude scan that was acquired with this phase scan. None if there is none, or several."""

    def fits(other: Scan) -> bool:
        own, its = phase.details, other.details
        if (own.shape, own.acquisition) != (its.shape, its.acquisition):
            return False
        if other.affine is None or phase.affine is None or not (components_of(other) == "magnitude").all():
            return False
        return np.allclose(other.affine, phase.affine, atol=1e-3)

    found = {other.files: other for other in others if fits(other)}
    return next(iter(found.values())) if len(found) == 1 else None


def magnitude_names(phase: Path) -> list[Path]:
    """The paths that the magnitude image of this phase NIfTI may have."""
    names = (re.sub(*change, phase.name) for change in _MAGNITUDE_NAMES)
    return [phase.with_name(name) for name in names if name != phase.name]
