"""Which scans are phase images, and where their magnitude is."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .model import Scan, details_of

_MAGNITUDE_NAMES = (  # By BIDS, and the last by dcm2niix.
    ("part-phase", "part-mag"),
    (r"_phase(\d)(?=\.)", r"_magnitude\1"),
    (r"_ph(?=\.nii)", ""),
)


def components_of(scan: Scan) -> NDArray:
    """The component of each volume, such as "phase". Empty text where the header does not say."""
    return np.asarray(scan.coordinates.get("component", ""))


def is_phase(scan: Scan) -> bool:
    return bool((components_of(scan) == "phase").all())


def magnitude_among(phase: Scan, others: Iterable[Scan]) -> Scan | None:
    """The magnitude scan that was acquired with this phase scan. None if there is none, or several."""

    def fits(other: Scan) -> bool:
        own, its = details_of(phase), details_of(other)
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
