"""What a NRRD header says of its axes: which are space, and where they lie in the patient."""

from dataclasses import dataclass
from typing import Any

import nrrd
import numpy as np
from numpy.typing import NDArray

from ..arrays.pixel_loading import AxisOrder
from ..scan.model import Scan, details_of, vector_label
from ..scan.patient_space import NO_VOXEL_SIZE, length, millimetres, normal_of, steps_of, usable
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
        notes=tuple(notes),
    )


def _label(kind: str, size: int, has_gradients: bool) -> str:
    if kind == "vector":
        return vector_label(size, has_gradients)
    return "time" if kind in ("time", "list", *_SPATIAL) else "component"


def _is_colour(kind: str, size: int, type_name: str) -> bool:
    """Whether an axis holds colour. SimpleITK writes RGB with the kind `vector`."""
    return _COLOURS.get(kind) == size or (kind == "vector" and size == 3 and type_name in _BYTES)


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
    factors, affine = np.multiply(_signs(header), units), np.eye(4)
    affine[:3, 3] = factors * _in_space(header.get("space origin"))
    for column, direction in zip((2, 1, 0), directions, strict=False):
        affine[:3, column] = factors * direction
    if len(directions) == 2:
        affine[:3, 0] = normal_of(affine)
    return usable(affine)


def _plain_spacing(header: dict[str, Any], spatial: list[int]) -> tuple[float, ...] | None:
    sizes, units = dict(enumerate(header.get("spacings", []))), dict(enumerate(header.get("units", [])))
    steps = [(length(sizes.get(axis)) or 0) * (millimetres(units.get(axis)) or 1) for axis in spatial]
    return tuple(steps[::-1]) if all(steps) else None


def describe_axes(shape: tuple[int, ...], spacing: tuple[float, ...], like: Scan) -> dict[str, str]:
    """The axis fields for a scan of another format, in the order that the NRRD specification requires."""
    colour = [f"{'RGBA'[: shape[-1]]}-color"] if like.rgb else []
    others = len(shape) - len(colour) - len(spacing)

    def each_axis(spatial: list[str], other: str) -> str:
        return " ".join([other] * len(colour) + spatial + [other] * others)

    fields = {
        "dimension": str(len(shape)),
        "sizes": nrrd.format_number_list(np.array(shape[::-1])),
        "kinds": " ".join(colour + ["domain"] * len(spacing) + ["list"] * others),
    }
    if like.affine is not None:
        *directions, origin = (nrrd.format_vector(like.affine[:3, column]) for column in (2, 1, 0, 3))
        return fields | {
            "space": "left-posterior-superior",
            "space directions": each_axis(directions, "none"),
            "space units": '"mm" "mm" "mm"',
            "space origin": origin,
        }
    fields["spacings"] = each_axis([nrrd.format_number(step) for step in spacing[::-1]], "nan")
    if details_of(like).spacing_known:
        fields["units"] = each_axis(['"mm"'] * len(spacing), '""')
    return fields
