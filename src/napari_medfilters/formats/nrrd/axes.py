"""What a NRRD header says of its axes: which are space, and where they lie in the patient."""

from dataclasses import dataclass
from typing import Any

import nrrd
import numpy as np
from numpy.typing import NDArray

from ...core.engine.layouts import is_colour
from ...scan.model import CONTRASTS, Scan, vector_label
from ...scan.patient_space import NO_VOXEL_SIZE, affine_from, length, millimetres, steps_of
from ..arrays.pixel_loading import AxisOrder
from ..metadata.conversion import is_vector_field, leading_axes
from ..metadata.time_steps import time_step_of
from ..storage.errors import Unreadable

# Signs towards left, posterior and superior. Any other space is taken for that one, as ITK takes it.
_SIGNS = {"right-anterior-superior": (-1, -1, 1), "ras": (-1, -1, 1)}
_SIGNS |= {"left-anterior-superior": (1, -1, 1), "las": (1, -1, 1)}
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
    spatial = [axis for axis, direction in enumerate(directions) if direction.any()]
    if len(spatial) < 2:
        spatial = [axis for axis, kind in enumerate(kinds) if kind in _SPATIAL]
    spatial = spatial[:3]
    if len(spatial) < 2:
        raise Unreadable("it has fewer than two axes in space")
    others = [axis for axis in range(len(sizes)) if axis not in spatial]
    colour = [axis for axis in others if _is_colour(kinds[axis], sizes[axis], header["type"])][:1]
    others = [axis for axis in others if axis not in colour][::-1]
    order = tuple(len(sizes) - 1 - axis for axis in (*others, *spatial[::-1], *colour))
    labels = [_label(kinds[axis], sizes[axis], has_gradients) for axis in others]

    affine = _affine(header, [directions[axis] for axis in spatial]) if directions else None
    spacing = steps_of(affine)[-len(spatial) :] if affine is not None else _plain_spacing(header, spatial)
    notes = ["its space directions are damaged, and are not used"] if directions and affine is None else []
    if spacing is None:
        notes.append(NO_VOXEL_SIZE)
    return NrrdAxes(
        shape=tuple(sizes[::-1]),
        arrangement=AxisOrder(order),
        labels=(*labels, *"zyx"[-len(spatial) :]),
        spacing=spacing or (1.0,) * len(spatial),
        spacing_known=spacing is not None,
        affine=affine,
        time_step=next(filter(None, (_time_step(header, axis) for axis in others)), None),
        notes=tuple(notes),
    )


def _label(kind: str, size: int, has_gradients: bool) -> str:
    if kind == "vector":
        return vector_label(size, has_gradients)
    return "time" if kind in ("time", "list", *_SPATIAL) else "component"


def _is_colour(kind: str, size: int, type_name: str) -> bool:
    """Whether an axis holds colour. SimpleITK writes RGB with the kind `vector`."""
    return _COLOURS.get(kind) == size or (
        kind == "vector" and type_name in _BYTES and is_colour((1, 1, size), np.uint8)
    )


def _in_space(vector: Any) -> NDArray:
    """A vector's three spatial components, without time. A non-spatial axis gives zeros."""
    return np.r_[np.nan_to_num(np.array([] if vector is None else vector, float)), 0, 0, 0][:3]


def _signs(header: dict[str, Any]) -> tuple[int, ...]:
    space = header.get("space", "").lower().removesuffix("-time")
    return _SIGNS.get(space) or _SIGNS.get(space.removesuffix("t"), (1, 1, 1))


def measurement_frame(header: dict[str, Any]) -> NDArray | None:
    """The matrix from the NRRD `measurement frame` to the patient's LPS axes. None if it is damaged."""
    columns = [_in_space(column) for column in header.get("measurement frame", np.eye(3))][:3]
    return np.diag(_signs(header)) @ np.transpose(columns) if len(columns) == 3 else None


def _affine(header: dict[str, Any], directions: list[NDArray]) -> NDArray | None:
    units = [millimetres(unit) or 1.0 for unit in [*header.get("space units", []), "", "", ""][:3]]
    factors = np.multiply(_signs(header), units)
    return affine_from(
        [factors * each for each in directions], factors * _in_space(header.get("space origin"))
    )


def _time_step(header: dict[str, Any], axis: int) -> float | None:
    """The step along an axis: its spacing, or the fourth part of its direction, as in ITK's 4-D images."""
    direction = dict(enumerate(header.get("space directions", []))).get(axis)
    if direction is not None and len(direction) > 3:
        return time_step_of(direction[3], "".join(header.get("space units", [])[3:4]))
    unit = "".join(header.get("units", [])[axis : axis + 1])
    return time_step_of(dict(enumerate(header.get("spacings", []))).get(axis), unit)


def _plain_spacing(header: dict[str, Any], spatial: list[int]) -> tuple[float, ...] | None:
    sizes, units = dict(enumerate(header.get("spacings", []))), dict(enumerate(header.get("units", [])))
    steps = [(length(sizes.get(axis)) or 0) * (millimetres(units.get(axis)) or 1) for axis in spatial]
    return tuple(steps[::-1]) if all(steps) else None


def describe_axes(scan: Scan) -> dict[str, str]:
    """The axis fields for a scan of another format, in the order that the NRRD specification requires."""
    details, shape, count = scan.details, list(scan.data.shape), leading_axes(scan)
    inner = [f"{'RGBA'[: shape[-1]]}-color"] if scan.rgb else []
    if is_vector_field(scan):  # ITK wants the components of a voxel together.
        inner, shape, count = ["vector"], [*shape[1:], shape[0]], 0
    time = next((axis for axis in range(count) if scan.axis_labels[axis] not in CONTRASTS), None)

    def each_axis(spatial: list[str], other: str, of_time: str = "") -> str:
        leading = [
            of_time if axis == time and details.time_step and of_time else other for axis in range(count)
        ]
        return " ".join([other] * len(inner) + spatial + leading[::-1])

    fields = {
        "dimension": str(len(shape)),
        "sizes": nrrd.format_number_list(np.array(shape[::-1])),
        "kinds": " ".join(inner + ["domain"] * len(scan.spacing) + ["list"] * count),
    }
    steps = [nrrd.format_number(step) for step in scan.spacing[::-1]]
    units = ['"mm"' if details.spacing_known else '""'] * len(steps)
    if scan.affine is not None:
        *directions, origin = (nrrd.format_vector(scan.affine[:3, column]) for column in (2, 1, 0, 3))
        fields |= {
            "space": "left-posterior-superior",
            "space directions": each_axis(directions, "none"),
            "space units": '"mm" "mm" "mm"',
            "space origin": origin,
        }
        steps, units = ["nan"] * 3, ['""'] * 3  # An axis with a direction may have neither.
    if scan.affine is None or details.time_step:
        fields["spacings"] = each_axis(steps, "nan", str(details.time_step))
        fields["units"] = each_axis(units, '""', '"s"')
    return fields
