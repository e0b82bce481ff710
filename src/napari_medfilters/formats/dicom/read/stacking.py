"""Sort frames into stacks: which belong together, and along which axes."""

import hashlib
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

from ..grouping import group_by
from .frame_headers import DicomFrame
from .mosaics import Mosaic
from .slice_positions import find_stations, number_positions
from .volumes import FrameVolume, acquisition_order, find_volumes, in_order


@dataclass(frozen=True, slots=True)
class FrameStack:
    """Frames in row-major order over the axes that come before rows and columns."""

    frames: tuple[DicomFrame, ...]
    axes: dict[str, int]
    notes: tuple[str, ...] = ()
    unpacked: Mosaic | None = None  # Set if its scan holds each frame as a volume.

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape as stored, with a mosaic as one plane."""
        return self.leading_shape + self.frames[0].shape

    @property
    def volumes(self) -> list[tuple[DicomFrame, ...]]:
        slices = self.axes.get("z", 1)
        return [self.frames[start : start + slices] for start in range(0, len(self.frames), slices)]

    def component(self, number: int) -> "FrameStack":
        """The stack at one index of the component axis."""
        labels = list(self.axes)
        run = math.prod(self.leading_shape[labels.index("component") + 1 :])
        count = self.axes["component"]
        frames = tuple(frame for at, frame in enumerate(self.frames) if at // run % count == number)
        axes = {label: size for label, size in self.axes.items() if label != "component"}
        return FrameStack(frames, axes, self.notes, self.unpacked)


def find_stacks(frames: Iterable[DicomFrame]) -> list[FrameStack]:
    """Arrange all frames, the largest stacks first and localizers last."""
    stacks = [
        stack
        for alike in group_by(_without_copies(frames), _kind).values()
        for own in _by_patient(alike)
        for station in find_stations(own)
        for stack in _arrange(station)
    ]

    def prominence(stack: FrameStack) -> tuple[bool, int]:
        first = stack.frames[0]
        return first.is_localizer, -len(stack.frames) * first.shape[0] * first.shape[1]

    return sorted(stacks, key=prominence)


def _by_patient(frames: list[DicomFrame]) -> Iterable[list[DicomFrame]]:
    """Careless anonymisers give several patients one series UID. Others give each slice its own patient."""
    groups = group_by(frames, lambda frame: frame.instance.patient).values()
    is_one_for_each = len(groups) == len(frames) == len({frame.plane for frame in frames})
    is_one_folder = len({frame.instance.pixels.path.parent for frame in frames}) == 1
    return [frames] if is_one_for_each and is_one_folder and len(frames) > 2 else groups


def _without_copies(frames: Iterable[DicomFrame]) -> Iterator[DicomFrame]:
    """Keep one of identical files. UIDs alone prove nothing: careless anonymisers repeat them."""

    def identity(frame: DicomFrame) -> Hashable:
        return frame.instance.sop_instance, frame.instance.pixels.head_checksum, frame.plane, frame.index

    digests: dict[Hashable, Hashable] = {}

    def content(frame: DicomFrame) -> Hashable:
        path = frame.instance.pixels.path
        if path not in digests:
            with frame.instance.pixels.open() as stream:
                stream.seek(0)
                digest = hashlib.sha256()
                while block := stream.read(2**20):
                    digest.update(block)
            digests[path] = digest.digest()
        return digests[path]

    for twins in group_by(frames, identity).values():
        yield from twins if len(twins) == 1 else (same[0] for same in group_by(twins, content).values())


def _kind(frame: DicomFrame) -> Hashable:
    instance, placed = frame.instance, frame.plane.depth is not None or frame.mosaic is not None
    return (
        (instance.series, instance.modality, frame.stack_id, frame.is_localizer),
        (frame.shape, frame.inverted, frame.units, frame.mosaic and frame.mosaic.layout),
        (placed, frame.plane.orientation is None, frame.plane.pixel_spacing is None),
        instance.pixels.path if instance.stands_alone and not (placed and frame.plane.orientation) else None,
    )


def _arrange(frames: list[DicomFrame]) -> list[FrameStack]:
    """One stack for each set of slice positions that volumes cover, because padding would invent pixels."""
    place_of = number_positions(frames)
    volumes, notes = find_volumes(frames, place_of)
    by_extent = group_by(volumes, lambda volume: tuple(map(place_of.__getitem__, volume.frames)))
    if len(by_extent) > 1:
        notes.append(
            "its volumes do not all cover the same positions (slices are missing or repeated), "
            f"so the series opens as {len(by_extent)} scans"
        )
    ordered = [in_order(alike) for alike in by_extent.values()]
    ordered.sort(key=lambda alike: acquisition_order(alike[0].frames[0]))
    return [_stack(alike, tuple(notes)) for alike in ordered]


def _stack(volumes: list[FrameVolume], notes: tuple[str, ...]) -> FrameStack:
    """Echoes and components get an axis if each has as many volumes. The rest share the first axis."""
    axes, cells = {"z": len(volumes[0].frames)}, [volumes]
    for label in ("echo", "component"):
        splits = [group_by(cell, attrgetter(label)) for cell in cells]
        keys = sorted(splits[0])
        size = len(cells[0]) / len(keys)
        if all(len(split.get(key, ())) == size for split in splits for key in keys):
            axes = {label: len(keys)} | axes
            cells = [split[key] for key in keys for split in splits]
    axes = {_name_of_repeats(cells[0], axes): len(cells[0])} | axes
    repeats = zip(*cells, strict=True)
    frames = tuple(frame for repeat in repeats for volume in repeat for frame in volume.frames)
    return FrameStack(frames, {label: size for label, size in axes.items() if size > 1}, notes)


def _name_of_repeats(volumes: list[FrameVolume], axes: dict[str, int]) -> str:
    def count(name: str) -> int:
        return len({getattr(volume.frames[0].coordinates, name) for volume in volumes})

    if count("diffusion") > 1:
        return "diffusion"
    for name, label in ("heart_phase", "heart phase"), ("inversion_time", "inversion"), ("label", "label"):
        if count(name) == len(volumes):
            return label
    if any(len(set(map(attrgetter(name), volumes))) > axes.get(name, 1) for name in ("component", "echo")):
        return "volume"  # Such as three magnitudes and one phase.
    return "time"
