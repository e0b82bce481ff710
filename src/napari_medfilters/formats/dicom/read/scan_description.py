"""From a stack and its array to a scan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid

from ....core.engine.arrays import Image
from ....core.engine.image_kinds import Kind
from ....scan.kinds import has_label_name, identified
from ....scan.model import FileDetails, Scan, frozen, header_of
from ....scan.record import decode_record
from ..grouping import group_by
from .frame_coordinates import COMPONENTS
from .frame_geometry import ImagePlane, measure, misplacement
from .frame_headers import DicomFrame, Instance
from .stacking import FrameStack, find_stacks

STEP_TOLERANCE = 0.05  # As a share of the time between volumes.
MOTION_TOLERANCE_MM = 0.1
_SLICE_MODALITIES = ("CT", "MR", "PT")
_MOSAIC_NOT_UNPACKED = (
    "it is a mosaic, but its header does not tell where its slices lie, so it stays one plane, "
    "and they are not at their places in the patient"
)
_GUESSED = "its mosaic has lost its CSA header; guessed the usual order of slices, so check left and right"


def unpacked(stack: FrameStack, data: Image) -> tuple[FrameStack, Image]:
    """The stack and its data with each mosaic unpacked into a volume."""
    first = stack.frames[0]
    if first.mosaic is None:
        return replace(stack, notes=(*stack.notes, _MOSAIC_NOT_UNPACKED)) if first.is_mosaic else stack, data
    starts = [frame.mosaic.positions[0] for frame in stack.frames if frame.mosaic]
    notes = (*stack.notes, _GUESSED) if first.mosaic.is_guessed else stack.notes
    if (motion := max(math.dist(start, starts[0]) for start in starts)) > MOTION_TOLERANCE_MM:
        notes += (f"its volumes lie up to {motion:.3g} mm from the first, whose place is given for all",)
    return replace(stack, notes=notes, unpacked=first.mosaic), first.mosaic.unpack(data)


def describe(stack: FrameStack, data: Image) -> Scan:
    slices = stack.volumes[0]
    planes = _planes(stack)
    spacing, affine, notes = measure(planes)
    middle = _middle(slices)
    name, padding = middle.instance.name, middle.padding
    if padding is not None and data.dtype.kind == "f" and abs(padding) <= float(np.finfo(data.dtype).max):
        padding = float(data.dtype.type(padding))  # Rounded like the pixels, so that it equals them.
    diffusion = [_middle(volume).coordinates.diffusion for volume in stack.volumes]
    is_weighted = any(each.b_value for each in diffusion)
    records, record_notes = {frame.instance.record for frame in stack.frames}, list[str]()
    record = decode_record(records.pop().encode(), record_notes) if len(records) == 1 else ()
    scan = Scan(
        data=data,
        spacing=spacing,
        name=name,
        modality=middle.instance.modality,
        window=None if middle.rgb else _window(stack),
        inverted=middle.inverted,
        rgb=middle.rgb,
        units="" if middle.rgb else middle.units,
        padding=padding,
        axis_labels=(*stack.axes, *("zyx" if len(planes) > len(slices) else "yx")),
        affine=affine,
        files=tuple(dict.fromkeys(frame.instance.pixels.path for frame in stack.frames)),
        warnings=tuple(f"{name}: {note}" for note in (*stack.notes, *notes, *record_notes)),
        bvals=frozen([each.b_value for each in diffusion]) if is_weighted else None,
        bvecs=frozen(np.multiply([each.direction for each in diffusion], _gradient_sign(middle)) + 0.0)
        if is_weighted
        else None,
        coordinates=_coordinates(stack),
    )
    echo_times = [volume[0].coordinates.echo[0] for volume in stack.volumes]
    details = FileDetails(
        header=stack,
        spacing_known=middle.plane.pixel_spacing is not None,
        directions=middle.directions if affine is None or not middle.directions else None,
        acquisition=(round(slices[0].coordinates.time), *echo_times),
        time_step=_time_step(stack),
        caveats=misplacement(planes, affine),
        slice_axis=-3,
        widest_gap=_widest_gap(planes),
        stated_kind=_stated_kind(middle.instance, scan),
        image_type=middle.coordinates.image_type,
        may_show_text=any(map(_may_show_text, stack.frames)),
        record=record,
    )
    reads_pixels = _is_capture(middle.instance) or has_label_name(scan)
    return identified(replace(scan, details=details), reads_pixels)


def _widest_gap(planes: Sequence[ImagePlane]) -> float:
    depths = [plane.depth for plane in planes if plane.depth is not None]
    return float(abs(np.diff(depths)).max(initial=0))


def _is_capture(instance: Instance) -> bool:
    """Whether it is a Secondary Capture, of one frame or of several."""
    return f"{instance.sop_class}.".startswith(f"{uid.SecondaryCaptureImageStorage}.")


def _stated_kind(instance: Instance, scan: Scan) -> Kind | None:
    if instance.sop_class == uid.ParametricMapStorage:
        return "map"
    # Radiographs and converted volumes come as Secondary Captures too, and those are ordinary scans.
    if not _is_capture(instance) or instance.is_our_own:
        return None
    if scan.rgb:
        return "screenshot" if instance.modality in (*_SLICE_MODALITIES, "NM", "OT", "") else None
    return "screenshot" if instance.modality in _SLICE_MODALITIES and "z" not in scan.axis_labels else None


def _may_show_text(frame: DicomFrame) -> bool:
    instance = frame.instance
    is_original = "ORIGINAL" in frame.coordinates.image_type[:1]
    is_safe = is_original and instance.modality in (*_SLICE_MODALITIES, "NM") and not _is_capture(instance)
    return instance.has_burned_in_text or not is_safe


def _gradient_sign(frame: DicomFrame) -> int:
    """-1 for a Siemens mosaic whose tiles run against the normal, as dcm2niix has it.

    Diffusion is the same along opposite directions, so this only makes the two programs' files comparable.
    """
    return -1 if frame.mosaic and frame.mosaic.order[0] and "MOSAIC" in frame.coordinates.image_type else 1


def frames_of(scan: Scan) -> FrameStack:
    """The frame stack of a scan that was read from DICOM."""
    stack = header_of(scan, FrameStack)
    assert stack is not None
    return stack


def split_components(scan: Scan) -> list[Scan]:
    """One scan for each component, with a window of its own."""
    if (stack := header_of(scan, FrameStack)) is None:
        return [scan]
    by_component = group_by(stack.frames, lambda frame: frame.coordinates.component)
    if len(by_component) == 1:
        return [scan]
    if "component" in stack.axes:
        before: tuple[Any, ...] = (slice(None),) * scan.axis_labels.index("component")
        parts = [describe(stack.component(at), scan.data[*before, at]) for at in range(len(by_component))]
    else:
        stacks = [part for _, frames in sorted(by_component.items()) for part in find_stacks(frames)]
        parts = [_part(scan, part) for part in stacks]
    return [replace(part, name=f"{_component_name(part)} of {part.name}") for part in parts]


def _part(scan: Scan, part: FrameStack) -> Scan:
    """A scan of some of this scan's frames, arranged as `part`."""
    whole = frames_of(scan)
    number_of = {frame: number for number, frame in enumerate(whole.frames)}
    frame_shape = scan.data.shape[len(whole.axes) :]
    frames = scan.data.reshape(-1, *frame_shape)[[number_of[frame] for frame in part.frames]]
    stack = replace(part, notes=whole.notes, unpacked=whole.unpacked)
    return describe(stack, frames.reshape(part.leading_shape + frame_shape))


def stored_shape(scan: Scan) -> tuple[int, ...]:
    """The shape as stored, with a mosaic as one plane. Ledgers hold digests of it, so it must not change."""
    return frames_of(scan).shape


def _component_name(scan: Scan) -> str:
    name = list(COMPONENTS)[frames_of(scan).frames[0].coordinates.component]
    return name[0].upper() + name[1:]


def _planes(stack: FrameStack) -> list[ImagePlane]:
    if stack.unpacked:
        return stack.unpacked.planes(stack.frames[0].plane)
    return [frame.plane for frame in stack.volumes[0]]


def _middle(volume: Sequence[DicomFrame]) -> DicomFrame:
    """The middle slice, which represents a volume because an MR's outer slices are windowed for noise."""
    return volume[len(volume) // 2]


def _window(stack: FrameStack) -> tuple[float, float] | None:
    """A display window that covers that of the first volume of every component."""
    by_component = group_by(map(_middle, stack.volumes), lambda frame: frame.coordinates.component)
    windows = [frames[0].window for frames in by_component.values() if frames[0].window]
    if len(windows) < len(by_component):
        return None
    return min(low for low, _ in windows), max(high for _, high in windows)


def _times(stack: FrameStack) -> NDArray | None:
    """When each volume began, in seconds after the first did."""
    volumes = [[frame.coordinates for frame in volume] for volume in stack.volumes]
    starts = np.array([min(at.time for at in volume) for volume in volumes])
    if not (starts.all() and np.ptp(starts)):  # A cine or a dynamic PET may have one clock time for all.
        starts = np.array([min(at.trigger[1] for at in volume) / 1000 for volume in volumes])
    return (starts - starts.min()).round(4) if np.ptp(starts) else None


def _coordinates(stack: FrameStack) -> dict[str, NDArray]:
    volumes, names = [_middle(volume).coordinates for volume in stack.volumes], list(COMPONENTS)
    stated: dict[str, Any] = {
        "echo_time": [at.echo[0] for at in volumes],
        "inversion_time": [at.inversion_time for at in volumes],
        "heart_phase": [at.heart_phase for at in volumes],
        "label": [at.label for at in volumes],
    }
    found = {name: values for name, values in stated.items() if any(values)}
    if stack.frames[0].instance.modality == "MR" or any(at.component for at in volumes):
        found["component"] = [names[at.component] for at in volumes]
    if (times := _times(stack)) is not None:
        found["time"] = times
    if (indices := _dimension_indices(stack)) is not None:
        found["dimension_index"] = indices
    shape = tuple(size for label, size in stack.axes.items() if label != "z")
    return {name: frozen(np.reshape(values, shape + np.shape(values)[1:])) for name, values in found.items()}


def _dimension_indices(stack: FrameStack) -> NDArray | None:
    """The Dimension Index Values that differ between volumes, and are constant within each."""
    if len({len(frame.coordinates.dimensions) for frame in stack.frames}) > 1:
        return None
    indices = np.array([[frame.coordinates.dimensions for frame in volume] for volume in stack.volumes])
    by_volume = (indices == indices[:, :1]).all(axis=(0, 1)) & (indices != indices[:1]).any(axis=(0, 1))
    return indices[:, 0, by_volume].astype(int) if by_volume.any() else None


def _time_step(stack: FrameStack) -> float | None:
    """Seconds between volumes: the repetition time if the clock times, which are rounded, agree with it."""
    if next(iter(stack.axes), "") not in ("time", "diffusion", "label"):
        return None
    planned, times = stack.frames[0].coordinates.repetition or None, _times(stack)
    if times is None:
        return planned
    steps = np.diff(times.reshape(stack.leading_shape[0], -1).min(axis=1))
    if planned and abs(np.median(steps) - planned) <= STEP_TOLERANCE * planned:
        return planned
    is_even = np.allclose(steps, steps.mean(), rtol=STEP_TOLERANCE)
    return float(steps.mean()) if is_even and steps.mean() > 0 else None
