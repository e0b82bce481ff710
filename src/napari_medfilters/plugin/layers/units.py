"""Layers' units. napari converts between them for display, but `Layer.data_to_world` does not."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...scan.model import Scan

Units = Sequence[object]  # pint's, or their names: one for each axis.


def units_of(scan: Scan, ndim: int) -> tuple[str, ...]:
    """Return the same unit for every axis: napari ignores units if layers differ in an axis's dimension."""
    unit = "mm" if scan.details.spacing_known else "pixel"
    return (unit,) * ndim


@cache
def _factor(unit: str, other: str) -> float | None:
    """Return the factor that converts `unit` to `other`, or None if their dimensions differ."""
    import pint  # Loaded by napari, but not by a script that only asks for our reader.

    one = pint.get_application_registry().Quantity(1.0, unit)
    if not one.is_compatible_with(other):
        return None
    factor = one.to(other).magnitude
    return float(f"{factor:.12g}")  # Rounded, or 1000 would come out as 999.9999999999999.


def _scaling(unit: object, other: object) -> float:
    """Return the factor that converts `unit` to `other`. An axis of another dimension stays as it is."""
    factor = _factor(str(unit), str(other))
    return 1.0 if factor is None else factor


def conversion(units: Units | None, target: Units | None, ndim: int) -> NDArray:
    """Return the affine that converts the last `ndim` axes' units. Incompatible axes stay as they are."""
    if not units or not target:
        return np.eye(ndim + 1)
    pairs = zip(units[-ndim:], target[-ndim:], strict=True)
    factors = [_scaling(unit, other) for unit, other in pairs]
    return np.diag([*factors, 1.0])


def is_length(unit: object) -> bool:
    return _factor(str(unit), "mm") is not None


def is_duration(unit: object) -> bool:
    return _factor(str(unit), "s") is not None


def spacing_of(matrix: NDArray, units: Units) -> tuple[float, ...]:
    """Return the voxel spacing under a linear transform, in millimetres where the units are lengths."""
    to_mm = np.diag([_scaling(unit, "mm") for unit in units])
    steps = np.linalg.norm(to_mm @ matrix, axis=0)
    return tuple(float(f"{step:.10g}") for step in steps)
