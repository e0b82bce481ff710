"""Say where the slice on screen lies in the patient, and which b-value its volume has."""

import napari
import numpy as np
from napari.layers import Image

from ...formats.dicom.read.stacking import FrameStack
from ...scan.model import SPACE, Scan, header_of
from ...scan.orientation import LETTERS
from ..layers.history import history_of
from ..layers.lineage import ancestors_of
from ..layers.snapshot import LayerSnapshot, SliceIndex


def slice_caption(layer: Image | None, viewer: napari.Viewer) -> list[str]:
    """The lines "Slice at S 34.5 mm" and "b = 1000 s/mm²", as far as the scan's file gives them."""
    if layer is None or viewer.dims.ndisplay == 3 or viewer.dims.ndim < layer.ndim:
        return []
    scans = (history_of(each.metadata).scan for each in (layer, *ancestors_of(layer)))  # A preview has none.
    if (scan := next(filter(None, scans), None)) is None:
        return []
    image = LayerSnapshot.of(layer)
    if image.shape != scan.details.shape[: len(scan.axis_labels)]:
        return []
    index = image.shown_index(viewer)
    return list(filter(None, (_position(scan, index, image.shape), _b_value(scan, index, image.shape))))


def _position(scan: Scan, index: SliceIndex, shape: tuple[int, ...]) -> str:
    """The coordinate of the slice's centre, along the patient's axis that is nearest to its normal."""
    places = dict(zip(scan.axis_labels, index, strict=True))
    across = [axis for axis, label in enumerate(SPACE) if not isinstance(places.get(label), slice)]
    if len(across) != 1:
        return ""
    (axis,), sizes = across, dict(zip(scan.axis_labels, shape, strict=True))
    centre = np.array([(sizes.get(label, 1) - 1) / 2 for label in SPACE])
    centre[axis] = places.get(SPACE[axis], 0)
    if scan.affine is None:
        is_known = len(scan.spacing) == len(SPACE) and scan.details.spacing_known
        return f"Slice {centre[axis] * scan.spacing[axis]:.1f} mm from the first" if is_known else ""
    position = (scan.affine @ [*centre, 1])[:3]
    stack = header_of(scan, FrameStack)
    if axis == 0 and stack and not stack.unpacked and (corner := stack.frames[int(centre[0])].plane.position):
        position = corner + scan.affine[:3, 1:3] @ centre[1:]  # An affine cannot hold uneven positions.
    nearest = int(np.argmax(abs(np.cross(*np.delete(scan.affine[:3, :3], axis, axis=1).T))))
    coordinate = round(float(position[nearest]), 1)
    return f"Slice at {LETTERS[nearest][coordinate >= 0]} {abs(coordinate):.1f} mm"


def _b_value(scan: Scan, index: SliceIndex, shape: tuple[int, ...]) -> str:
    leading = [axis for axis, label in enumerate(scan.axis_labels) if label not in SPACE]
    sizes, volume = [shape[axis] for axis in leading], tuple(index[axis] for axis in leading)
    if scan.bvals is None or scan.bvals.size != np.prod(sizes) or any(isinstance(at, slice) for at in volume):
        return ""
    return f"b = {scan.bvals.reshape(sizes)[volume]:g} s/mm²"
