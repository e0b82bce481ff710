"""Sort frames into stacks: which belong together, and along which axes.

Frames of one kind and patient are split into stations, which are sets of parallel, aligned slices. A
station's frames are sorted into volumes, and the volumes that cover the same positions make a stack.
"""

import hashlib
import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np

from ..grouping import cluster, group_by
from ..headers import Vector
from .frame_headers import DicomFrame
from .mosaics import Mosaic
from .stored_values import PixelStore
from .volumes import FrameVolume, Places, acquisition_order, contrast_of, file_order, find_volumes, in_order

# For direction cosines and for pixel spacing in mm, which scanners round afresh for each slice.
SHAPE_TOLERANCE = 1e-3
# How far a slice may lie sideways from the last: a share of its width, and what a tilt of 63 degrees adds.
SIDEWAYS_SHARE = 0.1
STEEPEST_SLANT = 2.0
WIDEST_GAP_MM = 20.0
# Prospective motion correction moves and rotates each mosaic a little.
MOTION_MM = 25.0
MOTION_COSINE = 0.2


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
    def volumes_shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each volume."""
        return tuple(size for label, size in self.axes.items() if label != "z")

    @property
    def volumes(self) -> list[tuple[DicomFrame, ...]]:
        slices = self.axes.get("z", 1)
        return [self.frames[start : start + slices] for start in range(0, len(self.frames), slices)]

    @property
    def start_times(self) -> np.ndarray:
        """The clock time in seconds at which each volume began. Zero where it is not stated."""
        return np.array([min(frame.coordinates.time for frame in volume) for volume in self.volumes])

    def component(self, number: int) -> "FrameStack":
        """The stack at one index of the component axis."""
        axis = list(self.axes).index("component")
        frame_numbers = np.arange(len(self.frames)).reshape(self.leading_shape)
        frames = tuple(self.frames[at] for at in frame_numbers.take([number], axis).flat)
        axes = {label: size for label, size in self.axes.items() if label != "component"}
        return FrameStack(frames, axes, self.notes, self.unpacked)


def find_stacks(frames: Iterable[DicomFrame]) -> list[FrameStack]:
    """Arrange all frames, the largest stacks first and localizers last."""
    stacks = []
    for alike in group_by(_without_copies(frames), _kind).values():
        for of_one_patient in _by_patient(alike):
            for station in _find_stations(of_one_patient):
                stacks += _arrange(station)

    def prominence(stack: FrameStack) -> tuple[bool, int]:
        first = stack.frames[0]
        pixel_count = len(stack.frames) * first.shape[0] * first.shape[1]
        return first.is_localizer, -pixel_count

    return sorted(stacks, key=prominence)


def _without_copies(frames: Iterable[DicomFrame]) -> Iterator[DicomFrame]:
    """Keep one of identical files. UIDs alone prove nothing: careless anonymisers repeat them."""
    digests: dict[Path, bytes] = {}

    def identity(frame: DicomFrame) -> Hashable:
        return frame.instance.sop_instance, frame.instance.pixels.head_checksum, frame.plane, frame.index

    def content(frame: DicomFrame) -> bytes:
        pixels = frame.instance.pixels
        if pixels.path not in digests:
            digests[pixels.path] = _file_digest(pixels)
        return digests[pixels.path]

    for twins in group_by(frames, identity).values():
        if len(twins) == 1:  # Then its file need not be read.
            yield twins[0]
        else:
            for copies in group_by(twins, content).values():
                yield copies[0]


def _file_digest(pixels: PixelStore) -> bytes:
    digest = hashlib.sha256()
    with pixels.open() as stream:
        stream.seek(0)
        while block := stream.read(2**20):
            digest.update(block)
    return digest.digest()


def _kind(frame: DicomFrame) -> Hashable:
    """What all frames of a stack must share exactly."""
    instance = frame.instance
    plane = frame.plane
    is_placed = plane.depth is not None or frame.mosaic is not None
    mosaic_layout = frame.mosaic.layout if frame.mosaic else None
    only_file = None
    if instance.stands_alone and not (is_placed and plane.orientation):
        only_file = instance.pixels.path
    return (
        (instance.series, instance.modality, frame.stack_id, frame.is_localizer),
        (frame.shape, frame.inverted, frame.units, mosaic_layout),
        (is_placed, plane.orientation is None, plane.pixel_spacing is None),
        only_file,
    )


def _by_patient(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Careless anonymisers give several patients one series UID. Others give each slice its own patient."""
    groups = list(group_by(frames, lambda frame: frame.instance.patient).values())
    planes = {frame.plane for frame in frames}
    folders = {frame.instance.pixels.path.parent for frame in frames}
    is_one_for_each_slice = len(groups) == len(frames) == len(planes)
    if is_one_for_each_slice and len(folders) == 1 and len(frames) > 2:
        return [frames]
    return groups


def _find_stations(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Split frames that differ in orientation or pixel size, or lie side by side."""
    if frames[0].mosaic:
        return cluster(sorted(frames, key=file_order), _is_same_slab)
    by_grid = group_by(frames, _orientation_and_spacing)
    stations = []
    for near_grids in cluster(by_grid, _is_near):
        parallel = [frame for grid in near_grids for frame in by_grid[grid]]
        stations += _split_sideways(parallel)
    return stations


def _orientation_and_spacing(frame: DicomFrame) -> Vector:
    return (frame.plane.orientation or ()) + (frame.plane.pixel_spacing or ())


def _is_near(first: Vector | None, second: Vector | None, tolerance: float = SHAPE_TOLERANCE) -> bool:
    return all(abs(a - b) <= tolerance for a, b in zip(first or (), second or (), strict=True))


def _is_same_slab(first: DicomFrame, second: DicomFrame) -> bool:
    assert first.mosaic
    assert second.mosaic
    return (
        _is_near(first.plane.pixel_spacing, second.plane.pixel_spacing)
        and _is_near(first.plane.orientation, second.plane.orientation, MOTION_COSINE)
        and math.dist(first.mosaic.positions[0], second.mosaic.positions[0]) < MOTION_MM
    )


def _split_sideways(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Split parallel frames into stacks, by following each stack along the slice normal."""
    first = frames[0]
    spacing = first.plane.pixel_spacing
    if not (first.plane.orientation and spacing and all(frame.plane.position for frame in frames)):
        return [frames]
    width = min(first.shape[0] * spacing[0], first.shape[1] * spacing[1])

    def excess(pile: list[DicomFrame], frame: DicomFrame) -> float:
        """How much further sideways the frame lies from the pile's last than it may."""
        last = pile[-1]
        gap = _depth(frame) - _depth(last)
        distance = math.dist(last.plane.position or (), frame.plane.position or ())
        sideways = math.sqrt(max(0.0, distance**2 - gap**2))
        return sideways - SIDEWAYS_SHARE * width - STEEPEST_SLANT * min(gap, WIDEST_GAP_MM)

    piles: list[list[DicomFrame]] = []
    for frame in sorted(frames, key=_depth):
        nearest = min(piles, key=lambda pile: excess(pile, frame), default=None)
        if nearest is None or excess(nearest, frame) > 0:
            piles.append([frame])
        else:
            nearest.append(frame)
    return sorted(piles, key=lambda pile: min(map(file_order, pile)))


def _depth(frame: DicomFrame) -> float:
    return frame.plane.depth or 0.0


def _number_positions(frames: list[DicomFrame]) -> Places:
    """The index of each frame's slice position along the normal, for the frames of one station."""
    if frames[0].mosaic:
        return dict.fromkeys(frames, 0)
    if frames[0].plane.depth is None:
        return _guessed_positions(frames)
    place_of = {}
    place = -1
    place_depth = -math.inf
    for frame in sorted(frames, key=_depth):
        if _depth(frame) - place_depth > frame.plane.tolerance:
            place += 1
            place_depth = _depth(frame)
        place_of[frame] = place
    return place_of


def _guessed_positions(frames: list[DicomFrame]) -> Places:
    """Frames without a depth lie at one position if they follow each other in time, else in file order."""
    moments = {frame.coordinates.temporal_position for frame in frames}
    if frames[0].instance.is_temporal or frames[0].is_mosaic or len(moments) == len(frames):
        return dict.fromkeys(frames, 0)
    frames = sorted(frames, key=file_order)
    by_volume = group_by(frames, lambda frame: (frame.coordinates.temporal_position, contrast_of(frame)))
    volumes = list(by_volume.values())
    if len({len(volume) for volume in volumes}) > 1:
        volumes = [frames]
    place_of = {}
    for volume in volumes:
        for place, frame in enumerate(volume):
            place_of[frame] = place
    return place_of


def _arrange(frames: list[DicomFrame]) -> list[FrameStack]:
    """One stack for each set of slice positions that volumes cover, because padding would invent pixels."""
    place_of = _number_positions(frames)
    volumes, notes = find_volumes(frames, place_of)
    by_extent = group_by(volumes, lambda volume: tuple(place_of[frame] for frame in volume.frames))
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
    axes = {"z": len(volumes[0].frames)}
    cells = [volumes]  # The repeats at each index of the axes before z, in row-major order.
    for label in ("echo", "component"):
        splits = [group_by(cell, attrgetter(label)) for cell in cells]
        ranks = sorted(splits[0])
        finer_cells = [split.get(rank, []) for rank in ranks for split in splits]
        even_size = len(cells[0]) / len(ranks)
        if all(len(cell) == even_size for cell in finer_cells):
            axes = {label: len(ranks)} | axes
            cells = finer_cells
    axes = {_name_of_repeats(cells[0], axes): len(cells[0])} | axes

    frames: list[DicomFrame] = []
    for repeat in zip(*cells, strict=True):
        for volume in repeat:
            frames += volume.frames
    long_axes = {label: size for label, size in axes.items() if size > 1}
    return FrameStack(tuple(frames), long_axes, notes)


def _name_of_repeats(volumes: list[FrameVolume], axes: dict[str, int]) -> str:
    coordinates = [volume.frames[0].coordinates for volume in volumes]
    if len({at.diffusion for at in coordinates}) > 1:
        return "diffusion"
    if len({at.heart_phase for at in coordinates}) == len(volumes):
        return "heart phase"
    if len({at.inversion_time for at in coordinates}) == len(volumes):
        return "inversion"
    if len({at.label for at in coordinates}) == len(volumes):
        return "label"
    components = {volume.component for volume in volumes}
    echoes = {volume.echo for volume in volumes}
    if len(components) > axes.get("component", 1) or len(echoes) > axes.get("echo", 1):
        return "volume"  # Such as three magnitudes and one phase.
    return "time"
