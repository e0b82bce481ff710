"""Which scans are phase images, and where their magnitude is."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .model import Scan, details_of

_MAGNITUDE_NAMES = (("part-phase", "part-mag"), (r"_ph(?=\.nii)", ""))  # By BIDS, and by dcm2niix.


def components_of(scan: Scan) -> NDArray:
    """Of its volumes. Empty text where the header does not tell."""
    return np.asarray(scan.coordinates.get("component", ""))


def is_phase(scan: Scan) -> bool:
    return bool((components_of(scan) == "phase").all())


def magnitude_among(phase: Scan, others: Iterable[Scan]) -> Scan | None:
    """The one that was acquired with it. None also if several could be."""

    def fits(other: Scan) -> bool:
        is_alike = (details_of(other).shape, details_of(other).acquisition) == (
            details_of(phase).shape,
            details_of(phase).acquisition,
        )
        if not is_alike or other.affine is None or phase.affine is None:
            return False
        return (components_of(other) == "magnitude").all() and np.allclose(
            other.affine, phase.affine, atol=1e-3
        )

    found = {other.files: other for other in others if fits(other)}
    return next(iter(found.values())) if len(found) == 1 else None


def magnitude_names(phase: Path) -> list[Path]:
    """What a NIfTI's magnitude would be called."""
    return [
        phase.with_name(re.sub(*change, phase.name))
        for change in _MAGNITUDE_NAMES
        if re.search(change[0], phase.name)
    ]
