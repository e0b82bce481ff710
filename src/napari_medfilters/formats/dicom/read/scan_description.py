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
from ....scan.record import Record, decode_record
from ..grouping import group_by
from .frame_coordinates import COMPONENT_NAMES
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


def frames_of(scan: Scan) -> FrameStack:
    """The frame stack of a scan that was read from DICOM."""
    stack = header_of(scan, FrameStack)
    assert stack is not None
    return stack


def stored_shape(scan: Scan) -> tuple[int, ...]:
    """The shape as stored, with a mosaic as one plane. Ledgers hold digests of it, so it must not change."""
    return frames_of(scan).shape


def unpacked(stack: FrameStack, data: Image) -> tuple[FrameStack, Image]:
    """The stack and its data with each mosaic unpacked into a volume."""
    first = stack.frames[0]
    if not first.is_mosaic:
        return stack, data
    notes = list(stack.notes)
    if first.mosaic is None:
        notes.append(_MOSAIC_NOT_UNPACKED)
        return replace(stack, notes=tuple(notes)), data
    if first.mosaic.is_guessed:
        notes.append(_GUESSED)
    starts = [frame.mosaic.positions[0] for frame in stack.frames if frame.mosaic]
    motion = max(math.dist(start, starts[0]) for start in starts)
    if motion > MOTION_TOLERANCE_MM:
        notes.append(f"its volumes lie up to {motion:.3g} mm from the first, whose place is given for all")
    stack = replace(stack, notes=tuple(notes), unpacked=first.mosaic)
    return stack, first.mosaic.unpack(data)


def describe(stack: FrameStack, data: Image) -> Scan:
    """The scan of a stack whose mosaics, if any, have been unpacked."""
    slices = stack.volumes[0]
    middle = _middle(slices)
    name = middle.instance.name
    planes = _planes(stack)
    spacing, affine, geometry_notes = measure(planes)
    notes = [*stack.notes, *geometry_notes]
    record = _shared_record(stack, notes)
    axis_labels = list(stack.axes)
    if len(planes) > len(slices):  # The slices of a mosaic.
        axis_labels.append("z")
    bvals, bvecs = _gradients(stack)
    scan = Scan(
        data=data,
        spacing=spacing,
        name=name,
        modality=middle.instance.modality,
        window=None if middle.rgb else _window(stack),
        inverted=middle.inverted,
        rgb=middle.rgb,
        units="" if middle.rgb else middle.units,
        padding=_padding(middle, data.dtype),
        axis_labels=(*axis_labels, "y", "x"),
        affine=affine,
        files=tuple(dict.fromkeys(frame.instance.pixels.path for frame in stack.frames)),
        warnings=tuple(f"{name}: {note}" for note in notes),
        bvals=bvals,
        bvecs=bvecs,
        coordinates=_coordinates(stack),
    )
    affine_gives_directions = affine is not None and bool(middle.directions)
    echo_times = [volume[0].coordinates.echo.time for volume in stack.volumes]
    details = FileDetails(
        header=stack,
        spacing_known=middle.plane.pixel_spacing is not None,
        directions=None if affine_gives_directions else middle.directions,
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


def _middle(volume: Sequence[DicomFrame]) -> DicomFrame:
    """The middle slice, which represents a volume because an MR's outer slices are windowed for noise."""
    return volume[len(volume) // 2]


def _planes(stack: FrameStack) -> list[ImagePlane]:
    if stack.unpacked:
        return stack.unpacked.planes(stack.frames[0].plane)
    return [frame.plane for frame in stack.volumes[0]]


def _shared_record(stack: FrameStack, notes: list[str]) -> Record:
    """The record of processing, if all files have the same. What is wrong with it is added to `notes`."""
    records = {frame.instance.record for frame in stack.frames}
    if len(records) > 1:
        return ()
    return decode_record(records.pop().encode(), notes)


def _padding(frame: DicomFrame, dtype: np.dtype) -> float | None:
    padding = frame.padding
    if padding is not None and dtype.kind == "f" and abs(padding) <= float(np.finfo(dtype).max):
        return float(dtype.type(padding))  # Rounded like the pixels, so that it equals them.
    return padding


def _window(stack: FrameStack) -> tuple[float, float] | None:
    """A display window that covers that of the first volume of every component."""
    middles = [_middle(volume) for volume in stack.volumes]
    by_component = group_by(middles, lambda frame: frame.coordinates.component)
    windows = [frames[0].window for frames in by_component.values() if frames[0].window]
    if len(windows) < len(by_component):
        return None
    return min(low for low, _ in windows), max(high for _, high in windows)


def _gradients(stack: FrameStack) -> tuple[NDArray | None, NDArray | None]:
    """The b-value and direction of each volume, if any is weighted."""
    middles = [_middle(volume) for volume in stack.volumes]
    b_values = [frame.coordinates.diffusion.b_value for frame in middles]
    if not any(b_values):
        return None, None
    directions = np.array([frame.coordinates.diffusion.direction for frame in middles])
    if _is_reversed_siemens_mosaic(middles[0]):
        # As dcm2niix has it. Diffusion is the same along opposite directions, so this only makes the two
        # programs' files comparable.
        directions = -directions + 0.0  # Adding zero turns -0.0 into 0.0.
    return frozen(b_values), frozen(directions)


def _is_reversed_siemens_mosaic(frame: DicomFrame) -> bool:
    """Whether it is a Siemens mosaic whose tiles run against the normal."""
    if frame.mosaic is None or "MOSAIC" not in frame.coordinates.image_type:
        return False
    return frame.mosaic.order[0] != 0


def _coordinates(stack: FrameStack) -> dict[str, NDArray]:
    volumes = [_middle(volume).coordinates for volume in stack.volumes]
    stated: dict[str, Any] = {
        "echo_time": [at.echo.time for at in volumes],
        "inversion_time": [at.inversion_time for at in volumes],
        "heart_phase": [at.heart_phase for at in volumes],
        "label": [at.label for at in volumes],
    }
    found = {name: values for name, values in stated.items() if any(values)}
    if stack.frames[0].instance.modality == "MR" or any(at.component for at in volumes):
        found["component"] = [COMPONENT_NAMES[at.component] for at in volumes]
    times = _times(stack)
    if times is not None:
        found["time"] = times
    indices = _dimension_indices(stack)
    if indices is not None:
        found["dimension_index"] = indices

    coordinates = {}
    for name, values in found.items():
        value_shape = np.shape(values)[1:]  # A volume may have several dimension indices.
        coordinates[name] = frozen(np.reshape(values, stack.volumes_shape + value_shape))
    return coordinates


def _times(stack: FrameStack) -> NDArray | None:
    """When each volume began, in seconds after the first did."""
    starts = stack.start_times
    if not starts.all() or np.ptp(starts) == 0:  # A cine or a dynamic PET may have one clock time for all.
        milliseconds = [min(frame.coordinates.reference_time for frame in volume) for volume in stack.volumes]
        starts = np.array(milliseconds) / 1000
    if np.ptp(starts) == 0:
        return None
    return (starts - starts.min()).round(4)


def _dimension_indices(stack: FrameStack) -> NDArray | None:
    """The Dimension Index Values that differ between volumes, and are constant within each."""
    if len({len(frame.coordinates.dimensions) for frame in stack.frames}) > 1:
        return None
    # Its axes are volume, slice and dimension.
    indices = np.array([[frame.coordinates.dimensions for frame in volume] for volume in stack.volumes])
    is_constant_within = (indices == indices[:, :1]).all(axis=(0, 1))
    differs_between = (indices != indices[:1]).any(axis=(0, 1))
    tells_volume = is_constant_within & differs_between
    if not tells_volume.any():
        return None
    return indices[:, 0, tells_volume].astype(int)


def _time_step(stack: FrameStack) -> float | None:
    """Seconds between volumes: the repetition time if the clock times, which are rounded, agree with it."""
    first_axis = next(iter(stack.axes), "")
    if first_axis not in ("time", "diffusion", "label"):
        return None
    planned = stack.frames[0].coordinates.repetition or None
    times = _times(stack)
    if times is None:
        return planned
    repeat_starts = times.reshape(stack.axes[first_axis], -1).min(axis=1)
    steps = np.diff(repeat_starts)
    if planned and abs(np.median(steps) - planned) <= STEP_TOLERANCE * planned:
        return planned
    is_even = np.allclose(steps, steps.mean(), rtol=STEP_TOLERANCE)
    if is_even and steps.mean() > 0:
        return float(steps.mean())
    return None


def _widest_gap(planes: Sequence[ImagePlane]) -> float:
    depths = [plane.depth for plane in planes if plane.depth is not None]
    return float(abs(np.diff(depths)).max(initial=0))


def _is_capture(instance: Instance) -> bool:
    """Whether it is a Secondary Capture. The classes of several frames have UIDs below that of one."""
    single_frame = uid.SecondaryCaptureImageStorage
    return instance.sop_class == single_frame or instance.sop_class.startswith(f"{single_frame}.")


def _stated_kind(instance: Instance, scan: Scan) -> Kind | None:
    if instance.sop_class == uid.ParametricMapStorage:
        return "map"
    # Radiographs and converted volumes come as Secondary Captures too, and those are ordinary scans.
    if not _is_capture(instance) or instance.is_our_own:
        return None
    if scan.rgb:
        is_screenshot = instance.modality in (*_SLICE_MODALITIES, "NM", "OT", "")
    else:
        is_screenshot = instance.modality in _SLICE_MODALITIES and "z" not in scan.axis_labels
    return "screenshot" if is_screenshot else None


def _may_show_text(frame: DicomFrame) -> bool:
    instance = frame.instance
    image_type = frame.coordinates.image_type
    is_original = bool(image_type) and image_type[0] == "ORIGINAL"
    is_safe = is_original and instance.modality in (*_SLICE_MODALITIES, "NM") and not _is_capture(instance)
    return instance.has_burned_in_text or not is_safe


def split_components(scan: Scan) -> list[Scan]:
    """One scan for each component, with a window of its own."""
    stack = header_of(scan, FrameStack)
    if stack is None:
        return [scan]
    by_component = group_by(stack.frames, lambda frame: frame.coordinates.component)
    if len(by_component) == 1:
        return [scan]
    parts = []
    if "component" in stack.axes:
        axes_before: tuple[Any, ...] = (slice(None),) * scan.axis_labels.index("component")
        for number in range(len(by_component)):
            parts.append(describe(stack.component(number), scan.data[*axes_before, number]))
    else:
        for component in sorted(by_component):
            parts += [_part(scan, part) for part in find_stacks(by_component[component])]
    return [replace(part, name=f"{_component_name(part)} of {part.name}") for part in parts]


def _part(scan: Scan, part: FrameStack) -> Scan:
    """A scan of some of this scan's frames, arranged as `part`."""
    whole = frames_of(scan)
    number_of = {frame: number for number, frame in enumerate(whole.frames)}
    numbers = [number_of[frame] for frame in part.frames]
    frame_shape = scan.data.shape[len(whole.axes) :]
    all_frames = scan.data.reshape(-1, *frame_shape)
    data = all_frames[numbers].reshape(part.leading_shape + frame_shape)
    return describe(replace(part, notes=whole.notes, unpacked=whole.unpacked), data)


def _component_name(scan: Scan) -> str:
    name = COMPONENT_NAMES[frames_of(scan).frames[0].coordinates.component]
    return name[0].upper() + name[1:]  # Not `capitalize`, which would spoil "ADC map".
