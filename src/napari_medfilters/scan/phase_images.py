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
    jump_down = abs(np.diff(plane, axis=0)).max(initial=0)
    jump_across = abs(np.diff(plane, axis=1)).max(initial=0)
    if max(jump_down, jump_across) <= _WRAP * np.ptp(plane):
        return False
    counts, _ = np.histogram(plane, _LEVELS)
    return bool(counts.all())


def magnitude_among(phase: Scan, others: Iterable[Scan]) -> Scan | None:
    """The magnitude scan that was acquired with this phase scan. None if there is none, or several."""
    by_files = {other.files: other for other in others if _is_magnitude_of(phase, other)}
    if len(by_files) != 1:
        return None
    (magnitude,) = by_files.values()
    return magnitude


def _is_magnitude_of(phase: Scan, other: Scan) -> bool:
    if other.details.shape != phase.details.shape or other.details.acquisition != phase.details.acquisition:
        return False
    if other.affine is None or phase.affine is None:
        return False
    is_magnitude = bool((components_of(other) == "magnitude").all())
    return is_magnitude and np.allclose(other.affine, phase.affine, atol=1e-3)


def magnitude_names(phase: Path) -> list[Path]:
    """The paths that the magnitude image of this phase NIfTI may have."""
    names = [re.sub(pattern, replacement, phase.name) for pattern, replacement in _MAGNITUDE_NAMES]
    return [phase.with_name(name) for name in names if name != phase.name]
