"""What a NRRD header says of its axes: which are space, and where they lie in the patient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.engine.layouts import is_colour
from ...scan.model import SPACE, vector_label
from ...scan.patient_space import NO_VOXEL_SIZE, affine_from, length, millimetres, steps_of, time_step_of
from ..arrays.pixel_loading import AxisOrder
from ..metadata.conversion import in_three_dimensions
from ..storage.errors import Unreadable

# Signs towards left, posterior and superior. Any other space is taken for that one, as ITK takes it.
_SIGNS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}
_SPATIAL = ("domain", "space", "???", "none")
_COLOURS = {"rgb-color": 3, "rgba-color": 4, "3-color": 3, "4-color": 4}
_BYTES = ("uchar", "unsigned char", "uint8", "uint8_t")


@dataclass(frozen=True)
class NrrdAxes:
    shape: tuple[int, ...]  # The file's, with its fastest axis last.
    arrangement: AxisOrder
    labels: tuple[str, ...]
    spacing: tuple[float, ...]
    spacing_known: bool
    affine: NDArray | None
    time_step: float | None
    notes: tuple[str, ...]


def read_axes(header: dict[str, Any], has_gradients: bool) -> NrrdAxes:
    """The axes and geometry of a NRRD. In this module axes are numbered as in the header, fastest first."""
    sizes = [int(size) for size in header["sizes"]]
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * len(sizes))]
    directions = [_in_space(direction) for direction in header.get("space directions", [])]
    if len(kinds) != len(sizes) or len(directions) not in (0, len(sizes)):
        raise Unreadable("its header is damaged: its kinds or directions do not match its dimension")
    spatial = _spatial_axes(kinds, directions)
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    colour = []
    for axis in others:
        if _is_colour(kinds[axis], sizes[axis], header["type"]):
            colour = [axis]
            break
    leading = [axis for axis in reversed(others) if axis not in colour]
    in_scan_order = [*leading, *reversed(spatial), *colour]
    labels = [_label(kinds[axis], sizes[axis], has_gradients) for axis in leading]

    notes = []
    affine = None
    if directions:
        affine = _affine(header, [directions[axis] for axis in spatial])
        if affine is None:
            notes.append("its space directions are damaged, and are not used")
    spacing = _plain_spacing(header, spatial) if affine is None else steps_of(affine)[-len(spatial) :]
    if spacing is None:
        notes.append(NO_VOXEL_SIZE)
    return NrrdAxes(
        shape=tuple(sizes[::-1]),
        arrangement=AxisOrder(tuple(len(sizes) - 1 - axis for axis in in_scan_order)),
        labels=(*labels, *SPACE[-len(spatial) :]),
        spacing=spacing or (1.0,) * len(spatial),
        spacing_known=spacing is not None,
        affine=affine,
        time_step=_time_step(header, leading),
        notes=tuple(notes),
    )


def _spatial_axes(kinds: list[str], directions: list[NDArray]) -> list[int]:
    """The first two or three axes that have a direction, or else are of a spatial kind."""
    spatial = [axis for axis, direction in enumerate(directions) if direction.any()]
    if len(spatial) < 2:
        spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL]
    if len(spatial) < 2:
        raise Unreadable("it has fewer than two axes in space")
    return spatial[:3]


def _label(kind: str, size: int, has_gradients: bool) -> str:
    if kind == "vector":
        return vector_label(size, has_gradients)
    if kind in ("time", "list", *_SPATIAL):
        return "time"
    return "component"


def _is_colour(kind: str, size: int, type_name: str) -> bool:
    if kind == "vector":  # As SimpleITK writes RGB.
        return type_name in _BYTES and is_colour((1, 1, size), np.uint8)
    return _COLOURS.get(kind) == size


def _in_space(vector: Any) -> NDArray:
    """A vector's three spatial components, without time. A non-spatial axis gives zeros."""
    if vector is None:
        return np.zeros(3)
    return np.nan_to_num(in_three_dimensions(vector))


def _signs(header: dict[str, Any]) -> tuple[int, ...]:
    space = header.get("space", "").lower().removesuffix("-time")
    if space not in _SIGNS:
        space = space.removesuffix("t")  # As in RAST, which has time too.
    return _SIGNS.get(space, (1, 1, 1))


def measurement_frame(header: dict[str, Any]) -> NDArray | None:
    """The matrix from the NRRD `measurement frame` to the patient's LPS axes. None if it is damaged."""
    columns = [_in_space(column) for column in header.get("measurement frame", np.eye(3))]
    if len(columns) < 3:
        return None
    return np.diag(_signs(header)) @ np.transpose(columns[:3])


def _entry(header: dict[str, Any], field: str, number: int, default: Any = None) -> Any:
    """One entry of a field that is a list. The field may be absent, or too short."""
    entries = header.get(field, [])
    return entries[number] if number < len(entries) else default


def _affine(header: dict[str, Any], directions: list[NDArray]) -> NDArray | None:
    units = [millimetres(_entry(header, "space units", number)) or 1.0 for number in range(3)]
    to_patient = np.multiply(_signs(header), units)
    origin = _in_space(header.get("space origin"))
    return affine_from([to_patient * direction for direction in directions], to_patient * origin)


def _time_step(header: dict[str, Any], leading: list[int]) -> float | None:
    """The step of the first of these axes that has one in time."""
    for axis in leading:
        direction = _entry(header, "space directions", axis)
        if direction is not None and len(direction) > 3:  # In ITK's 4-D images, time is a part of space.
            step = direction[3]
            unit = _entry(header, "space units", 3, default="")
        else:
            step = _entry(header, "spacings", axis)
            unit = _entry(header, "units", axis, default="")
        seconds = time_step_of(step, unit)
        if seconds:
            return seconds
    return None


def _plain_spacing(header: dict[str, Any], spatial: list[int]) -> tuple[float, ...] | None:
    steps = []
    for axis in reversed(spatial):
        size = length(_entry(header, "spacings", axis))
        if size is None:
            return None
        unit = millimetres(_entry(header, "units", axis)) or 1
        steps.append(size * unit)
    return tuple(steps)
