"""Units of length and time, voxel spacing and affines, as the formats share them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Converts between DICOM's LPS and NIfTI's RAS coordinates, in either direction.
FLIP_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
REVERSE_AXES = [2, 1, 0, 3]  # Between a scan's (z, y, x, 1) and a file's, whose fastest axis comes first.

MAX_LENGTH_MM = 1e9
INCH_MM = 25.4
NO_VOXEL_SIZE = "no voxel size is recorded; guessed equal sides"

_FLAT = 1e-6  # Unit axes whose determinant is below this count as coplanar.
_SCREEN_DPI = (1, 72, 96)
_MILLIMETRES = {
    **dict.fromkeys(["m", "meter", "metre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 10.0),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1.0),
    **dict.fromkeys(["um", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1e-3),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-6),
    **dict.fromkeys(["å", "angstrom"], 1e-7),
    **dict.fromkeys(["in", "inch"], INCH_MM),
}


def millimetres(unit: object) -> float | None:
    """The millimetres in one of this unit. None if it is not a unit of length."""
    name = str(unit).strip().casefold()
    if len(name) > 3:  # A word may be a plural, but "ms" is no metres.
        name = name.removesuffix("s")
    return _MILLIMETRES.get(name)


def length(value: Any) -> float | None:
    """A header's value as a positive spacing. None if it is not a plausible one."""
    try:
        size = abs(float(value))
    except (TypeError, ValueError):
        return None
    if 1 / MAX_LENGTH_MM < size < MAX_LENGTH_MM:
        return size
    return None


def usable(affine: NDArray) -> NDArray | None:
    """The affine, made read-only, or None if it is singular or out of range."""
    if not (abs(affine) < MAX_LENGTH_MM).all():
        return None
    steps = steps_of(affine)
    if any(length(step) is None for step in steps):
        return None
    unit_axes = affine[:3, :3] / steps
    if abs(np.linalg.det(unit_axes)) < _FLAT:
        return None
    affine.flags.writeable = False
    return affine


def rounded(steps: Iterable[float]) -> tuple[float, ...]:
    """Round to float32's seven digits, so that 0.7 is not 0.699999988."""
    return tuple(float(f"{step:.7g}") for step in steps)


def steps_of(affine: NDArray) -> tuple[float, ...]:
    """The voxel size along z, y and x."""
    return rounded(np.linalg.norm(affine[:3, :3], axis=0))


def normal_of(affine: NDArray) -> NDArray:
    """The unit slice normal: the cross product of the row and column directions, as in DICOM."""
    normal = np.cross(affine[:3, 2], affine[:3, 1])
    return normal / np.linalg.norm(normal)


def affine_from(directions: Sequence[NDArray], origin: NDArray) -> NDArray | None:
    """The affine for the steps along x, y and maybe z, or None unless it is `usable`."""
    affine = np.eye(4)
    affine[:3, 3] = origin
    for column, direction in zip((2, 1, 0), directions, strict=False):
        affine[:3, column] = direction
    if len(directions) == 2:
        affine[:3, 0] = normal_of(affine)
    return usable(affine)


def dots_as_spacing(dots: Iterable[float], unit: float | None) -> tuple[tuple[float, ...], bool]:
    """The spacing for an (x, y) resolution in dots per `unit` mm, and whether it is a real measurement."""
    across, down = (length(count) for count in dots)
    if not across or not down:
        return (1.0, 1.0), False
    if unit is not None:
        # Programs write a screen's resolution when they know none.
        is_of_screen = across == down and round(INCH_MM * across / unit, 1) in _SCREEN_DPI
        if not is_of_screen:
            return rounded([unit / down, unit / across]), True
    finest = max(across, down)
    return (finest / down, finest / across), False


_SECONDS = {
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["us", "\N{GREEK SMALL LETTER MU}s", "usec", "microsecond"], 1e-6),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
}


def time_step_of(value: object, unit: object = "") -> float | None:
    """The step in seconds, or None. Without a unit it is in seconds, but 1 then means unknown."""
    step = length(value)
    if step is None:
        return None
    name = str(unit).strip().casefold()
    if not name:
        if step == 1:
            return None
        name = "s"
    if name not in _SECONDS:
        name = name.removesuffix("s")
    if name not in _SECONDS:
        return None
    return float(f"{step * _SECONDS[name]:.7g}")
