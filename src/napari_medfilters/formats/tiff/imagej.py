"""The calibration in an ImageJ description, from stored values to real ones."""

import math
from typing import Any

import numpy as np

from ...scan.model import printable
from ..arrays.slope_intercept import Scaled

Description = dict[str, Any]

_STRAIGHT_LINE, _NO_FUNCTION = 0, 20  # Values of `cf`, as ij.measure.Calibration numbers them.
_FUNCTION = ("cf", "c0", "c1", "c2", "c3", "c4")
_DISPLAY_RANGE = ("min", "max")
_NO_UNITS = "gray value"


def scaling_of(description: Description, dtype: np.dtype, notes: list[str]) -> Scaled:
    """The line from stored to real values. ImageJ calibrates only integers, and so stores signed ones."""
    function, line = description.get("cf", _NO_FUNCTION), [description.get(key, "") for key in ("c1", "c0")]
    if function == _NO_FUNCTION or dtype.kind not in "iu":
        return Scaled(dtype)
    if (
        function == _STRAIGHT_LINE
        and all(isinstance(c, int | float) and math.isfinite(c) for c in line)
        and line[0]
    ):
        return Scaled(dtype, *map(float, line))
    notes.append("its ImageJ calibration is no straight line, and is not applied")
    return Scaled(dtype)


def units_of(description: Description, scaling: Scaled) -> str:
    units = printable(str(description.get("vunit", "")))
    is_applied = "cf" not in description or not scaling.is_plain or description["cf"] == _STRAIGHT_LINE
    return units if is_applied and units.lower() != _NO_UNITS else ""


def display_range(description: Description, scaling: Scaled) -> list[float]:
    """The two ends in real values, or none."""
    ends = [description.get(key) for key in _DISPLAY_RANGE]
    real = [end * scaling.slope + scaling.intercept for end in ends if isinstance(end, int | float)]
    return (real if scaling.slope > 0 else real[::-1]) if len(real) == 2 else []


def changes_for(description: Description, old: Scaled, new: Scaled, same_units: bool) -> Description:
    """The entries to change for a file that is stored as `new`. None removes one."""
    if not same_units:
        return dict.fromkeys((*_FUNCTION, *_DISPLAY_RANGE, "Ranges", "vunit"))
    if new == old or old.is_plain:
        return {}
    return dict.fromkeys((*_FUNCTION, "Ranges")) | dict(
        zip(_DISPLAY_RANGE, display_range(description, old), strict=False)
    )
