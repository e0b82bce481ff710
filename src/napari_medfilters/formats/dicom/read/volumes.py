"""Sort parallel frames into volumes, each with one frame per slice position and a single contrast."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from ..grouping import cluster, group_by
from .diffusion_attributes import Diffusion
from .frame_coordinates import Echo
from .frame_headers import DicomFrame

# Tolerances for values that scanners recompute for each slice.
ECHO_TOLERANCE = 0.03  # Relative.
B_VALUE_TOLERANCE = 0.03
B_VALUE_FLOOR = 5.0
DIRECTION_TOLERANCE = 0.03  # Between unit vectors: under 2 degrees.

BY_NUMBER = "some images at one position differ in nothing but their instance numbers, which set their order"

Places = Mapping[DicomFrame, int]  # The number of each frame's slice position.
Key = Callable[[DicomFrame], Hashable]


@dataclass(frozen=True, slots=True, eq=False)
class FrameVolume:
    """One volume's frames, with the ranks of its component and echo among those of the series."""

    frames: tuple[DicomFrame, ...]  # By slice position.
    component: int
    echo: int


def file_order(frame: DicomFrame) -> tuple[Any, ...]:
    name = frame.instance.pixels.path.name
    return frame.instance.number, len(name), name, frame.index  # Shorter first: IM2 comes before IM10.


def _stated_order(frame: DicomFrame) -> tuple[Any, ...]:
    """A sort key, most reliable first: the standard's indices, then times, then acquisition numbers."""
    at = frame.coordinates
    clocks = at.time, at.trigger_time, at.reference_time
    return at.dimensions, at.temporal_position, at.heart_phase, clocks, at.acquisition


def acquisition_order(frame: DicomFrame) -> tuple[Any, ...]:
    return _stated_order(frame), file_order(frame)


def contrast_of(frame: DicomFrame) -> tuple[Any, ...]:
    """The component, echo, diffusion encoding and ASL label, which all frames of a volume must share."""
    at = frame.coordinates
    return at.component, at.echo, at.diffusion, at.label


def find_volumes(frames: list[DicomFrame], place_of: Places) -> tuple[list[FrameVolume], list[str]]:
    """The volumes, in no particular order, and any warnings about them."""
    component = _ranks(frames, place_of, attrgetter("coordinates.component"))
    echo = _ranks(frames, place_of, attrgetter("coordinates.echo"), _is_same_echo)
    diffusion = _ranks(frames, place_of, attrgetter("coordinates.diffusion"), _is_same_diffusion)
    label = _ranks(frames, place_of, attrgetter("coordinates.label"))
    by_contrast = group_by(
        frames, lambda frame: (component[frame], echo[frame], diffusion[frame], label[frame])
    )

    groups = list(by_contrast.values())
    for key in _volume_keys(frames):
        groups = [part for group in groups for part in _split_if_consistent(group, key, place_of)]

    volumes = []
    for group in groups:
        for part in _split_by_order(group, place_of):
            slices = sorted(part, key=lambda frame: place_of[frame])
            volumes.append(FrameVolume(tuple(slices), component=component[part[0]], echo=echo[part[0]]))
    notes = []
    if _has_indistinguishable_frames(frames, place_of):
        notes.append(BY_NUMBER)
    return volumes, notes


def in_order(volumes: list[FrameVolume]) -> list[FrameVolume]:
    """Sort volumes of one extent. Instance numbers count only if they agree at every slice position."""

    def by_number(place: int) -> list[FrameVolume]:
        return sorted(volumes, key=lambda volume: acquisition_order(volume.frames[place]))

    def by_contrast(volume: FrameVolume) -> tuple[Any, ...]:
        first = volume.frames[0]
        return _stated_order(first), contrast_of(first), first.coordinates.inversion_time, file_order(first)

    ordered = by_number(0)
    if all(by_number(place) == ordered for place in range(1, len(volumes[0].frames))):
        return ordered
    return sorted(volumes, key=by_contrast)


def _repeats(frames: Iterable[DicomFrame], place_of: Places) -> int:
    """The fewest volumes that can hold these frames."""
    return max(Counter(place_of[frame] for frame in frames).values())


def _split_if_consistent(frames: list[DicomFrame], key: Key, place_of: Places) -> list[list[DicomFrame]]:
    """Split by `key`, unless it varies from slice to slice and so would give too many volumes."""
    repeats = _repeats(frames, place_of)
    if repeats > 1:
        parts = list(group_by(frames, key).values())
        if sum(_repeats(part, place_of) for part in parts) == repeats:
            return parts
    return [frames]


def _ranks(
    frames: list[DicomFrame], place_of: Places, key: Key, is_same: Callable[[Any, Any], bool] | None = None
) -> dict[DicomFrame, int]:
    """Rank each frame by a coordinate. Near values are merged, unless they already separate volumes."""
    values: list[Any] = sorted(set(map(key, frames)))
    alike = [[value] for value in values]
    if is_same and len(values) > 1 and len(_split_if_consistent(frames, key, place_of)) == 1:
        alike = cluster(values, is_same)
        place_count = len(set(place_of.values()))
        if place_count == len(frames) and len(alike) > max(2, place_count / 2):
            alike = [values]  # A single volume, in which the value varies from slice to slice.
    rank_of: dict[Hashable, int] = {}
    for rank, near_values in enumerate(alike):
        rank_of |= dict.fromkeys(near_values, rank)
    return {frame: rank_of[key(frame)] for frame in frames}


def _is_same_echo(first: Echo, second: Echo) -> bool:
    if first.time <= 0:  # Without a time, only their numbers tell echoes apart.
        return first == second
    return math.isclose(first.time, second.time, rel_tol=ECHO_TOLERANCE)


def _is_same_diffusion(first: Diffusion, second: Diffusion) -> bool:
    return (
        math.isclose(first.b_value, second.b_value, rel_tol=B_VALUE_TOLERANCE, abs_tol=B_VALUE_FLOOR)
        and math.dist(first.direction, second.direction) < DIRECTION_TOLERANCE
    )


def _volume_keys(frames: list[DicomFrame]) -> list[Key]:
    """The keys that may separate volumes, most reliable first."""

    def dimension_index(number: int, frame: DicomFrame) -> Hashable:
        indices = frame.coordinates.dimensions
        return indices[number] if number < len(indices) else None

    dimension_count = max(len(frame.coordinates.dimensions) for frame in frames)
    keys: list[Key] = [partial(dimension_index, number) for number in range(dimension_count)]
    keys += [
        contrast_of,
        attrgetter("coordinates.temporal_position"),
        attrgetter("coordinates.heart_phase"),
        attrgetter("coordinates.inversion_time"),
        attrgetter("coordinates.image_type"),
        # Clocks and counters count least.
        attrgetter("coordinates.time"),
        attrgetter("coordinates.trigger_time", "coordinates.reference_time"),
        attrgetter("coordinates.acquisition"),
    ]
    return keys


def _split_by_order(frames: list[DicomFrame], place_of: Places) -> list[list[DicomFrame]]:
    """Split by acquisition order: the first frame at each position makes the first volume, and so on."""
    by_place = group_by(sorted(frames, key=acquisition_order), lambda frame: place_of[frame])
    counts = {len(repeats) for repeats in by_place.values()}
    if len(counts) > 1:  # Frames are missing, so counting would mix the later volumes.
        runs = _runs(frames, place_of)
        if len(runs) == max(counts):
            return runs
    rank_of = {}
    for repeats in by_place.values():
        for rank, frame in enumerate(repeats):
            rank_of[frame] = rank
    return list(group_by(frames, lambda frame: rank_of[frame]).values())


def _runs(frames: list[DicomFrame], place_of: Places) -> list[list[DicomFrame]]:
    """Split in file order, starting a new volume whenever a slice position repeats."""
    runs: list[dict[int, DicomFrame]] = [{}]
    for frame in sorted(frames, key=file_order):
        if place_of[frame] in runs[-1]:
            runs.append({})
        runs[-1][place_of[frame]] = frame
    return [list(run.values()) for run in runs]


def _has_indistinguishable_frames(frames: list[DicomFrame], place_of: Places) -> bool:
    def identity(frame: DicomFrame) -> Hashable:
        in_file = frame.index if frame.instance.orders_frames else 0
        return place_of[frame], frame.coordinates, in_file

    return len(set(map(identity, frames))) < len(frames)
