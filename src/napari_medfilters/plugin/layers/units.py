"""Layers' units. napari converts between them for display, but `Layer.data_to_world` does not."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.scan.model import Scan, details_of

Units = Sequence[Any]  # pint's, or their names: one for each axis.


def units_of(scan: Scan, ndim: int) -> tuple[str, ...]:
    """One for all axes: napari gives up on units if layers differ in the kind of an axis's."""
    return ("mm" if details_of(scan).spacing_known else "pixel",) * ndim


@cache
def _factor(unit: str, other: str) -> float | None:
    """How many of the other make one of this. None if they are of different kinds."""
    import pint  # Loaded by napari, but not by a script that only asks for our reader.

    one = pint.get_application_registry().Quantity(1.0, unit)
    return float(f"{one.to(other).magnitude:.12g}") if one.is_compatible_with(other) else None


def conversion(units: Units | None, target: Units | None, ndim: int) -> NDArray:
    """A homogeneous matrix for the last `ndim` axes. What cannot be converted stays as it is."""
    if not units or not target:
        return np.eye(ndim + 1)
    factors = [_factor(*map(str, pair)) or 1.0 for pair in zip(units[-ndim:], target[-ndim:], strict=True)]
    return np.diag([*factors, 1.0])


def is_length(unit: Any) -> bool:
    return _factor(str(unit), "mm") is not None


def in_millimetres(steps: Sequence[float], units: Units) -> tuple[float, ...]:
    """Those that are lengths."""
    factors = (_factor(str(unit), "mm") or 1.0 for unit in units)
    return tuple(float(f"{abs(step) * factor:.12g}") for step, factor in zip(steps, factors, strict=True))
