"""Sort frames into stacks: which belong together, and along which axes."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, TypeVar

from .frame_headers import Frame
from .geometry import POSITION_TOLERANCE_MM, Vector

# For direction cosines and for pixel spacing in mm, which scanners round afresh for each slice.
SHAPE_TOLERANCE = 1e-3

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, slots=True)
class Stack:
    """Frames in row-major order over the axes that come before rows and columns."""

    frames: tuple[Frame, ...]
    axes: dict[str, int]
    notes: tuple[str, ...] = ()

    @property
    def leading_shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.leading_shape + self.frames[0].shape


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Like `itertools.groupby`, for unsorted items."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def find_stacks(frames: Iterable[Frame]) -> list[Stack]:
    """Arrange all frames, the largest stacks first and localizers last."""
    stacks = [
        stack
        for alike in group_by(_without_copies(frames), _kind).values()
        for parallel in _split_by_orientation(alike)
        for stack in _arrange(sorted(parallel, key=_acquisition_order))
    ]

    def prominence(stack: Stack) -> tuple[bool, int]:
        first = stack.frames[0]
        return first.is_localizer, -len(stack.frames) * first.shape[0] * first.shape[1]

    return sorted(stacks, key=prominence)


def _without_copies(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Keep one of identical files. UIDs alone prove nothing: careless anonymisers repeat them."""

    def identity(frame: Frame) -> Hashable:
        return frame.instance.sop_instance, frame.instance.pixels.head_checksum, frame.plane, frame.index

    digests: dict[Hashable, Hashable] = {}

    def content(frame: Frame) -> Hashable:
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


def _kind(frame: Frame) -> Hashable:
    instance, placed = frame.instance, frame.plane.depth is not None
    return (
        (instance.series, instance.modality, frame.stack_id, frame.is_localizer),
        (frame.shape, frame.inverted, frame.units),
        (placed, frame.plane.orientation is None, frame.plane.pixel_spacing is None),
        instance.pixels.path if instance.stands_alone and not (placed and frame.plane.orientation) else None,
    )


def _split_by_orientation(frames: list[Frame]) -> Iterable[list[Frame]]:
    def directions(frame: Frame) -> Vector:
        return (frame.plane.orientation or ()) + (frame.plane.pixel_spacing or ())

    clusters: dict[Vector, list[Frame]] = {}
    for vector, same in group_by(frames, directions).items():
        near = (
            other
            for other in clusters
            if all(abs(a - b) <= SHAPE_TOLERANCE for a, b in zip(vector, other, strict=True))
        )
        clusters.setdefault(next(near, vector), []).extend(same)
    return clusters.values()


def _file_order(frame: Frame) -> tuple[Any, ...]:
    name = frame.instance.pixels.path.name
    return frame.instance.number, len(name), name, frame.index  # Shorter first: IM2 comes before IM10.


def _acquisition_order(frame: Frame) -> tuple[Any, ...]:
    return frame.temporal_position, frame.moment, frame.acquisition, _file_order(frame)


def _arrange(frames: list[Frame]) -> list[Stack]:
    """Stack parallel frames, which come in the order of their acquisition."""
    if frames[0].plane.depth is None:
        return [_stack_without_positions(frames)]
    place_of: dict[Frame, int] = {}
    place, start = -1, float("-inf")
    for depth, frame in sorted(
        ((frame.plane.depth or 0.0, frame) for frame in frames), key=lambda pair: pair[0]
    ):
        if depth - start > POSITION_TOLERANCE_MM:
            place, start = place + 1, depth
        place_of[frame] = place

    def by_place(some: list[Frame]) -> list[list[Frame]]:
        return [here for _, here in sorted(group_by(some, place_of.__getitem__).items())]

    places = by_place(frames)
    if len(set(map(len, places))) == 1:
        return [_stack_regular(places)]

    # A box cannot hold volumes of different extents, and padding it would invent pixels.
    volumes = _split_into_volumes(frames, place_of, places)
    same_extent = group_by(volumes, lambda volume: frozenset(map(place_of.__getitem__, volume)))
    note = (
        "some positions have more images than others (slices are missing or repeated), "
        f"so the series opens as {len(same_extent)} scans"
    )
    return [
        _stack_regular(by_place([frame for volume in alike for frame in volume]), note)
        for alike in same_extent.values()
    ]


def _stack_without_positions(frames: list[Frame]) -> Stack:
    if frames[0].instance.is_temporal or len({frame.temporal_position for frame in frames}) == len(frames):
        return _stack_regular([frames])
    frames = sorted(frames, key=_file_order)
    volumes = group_by(frames, attrgetter("temporal_position", "echo"))
    if 1 < len(volumes) < len(frames) and len(set(map(len, volumes.values()))) == 1:
        ordered = [volumes[key] for key in sorted(volumes)]
        return _stack_regular([list(place) for place in zip(*ordered, strict=True)])
    return _stack_regular([[frame] for frame in frames])


def _stack_regular(places: list[list[Frame]], *notes: str) -> Stack:
    """Stack frames of which every place has equally many. What no echo or component explains is time."""
    axes, cells = {"z": len(places)}, places
    for label in ("echo", "component"):
        splits = [group_by(cell, attrgetter(label)) for cell in cells]
        keys = sorted(splits[0])
        size = len(cells[0]) / len(keys)
        if all(len(split.get(key, ())) == size for split in splits for key in keys):
            axes = {label: len(keys)} | axes
            cells = [split[key] for key in keys for split in splits]
    axes = {"time": len(cells[0])} | axes
    frames = tuple(cell[time] for time in range(len(cells[0])) for cell in cells)
    return Stack(frames, {label: size for label, size in axes.items() if size > 1}, notes)


def _split_into_volumes(
    frames: list[Frame], place_of: dict[Frame, int], places: list[list[Frame]]
) -> Iterable[list[Frame]]:
    """Split frames into the fewest volumes in which no place repeats, by the best evidence there is."""
    run_of: dict[Frame, int] = {}
    run, seen = 0, set[int]()
    for frame in sorted(frames, key=_file_order):
        if place_of[frame] in seen:
            run, seen = run + 1, set()
        seen.add(place_of[frame])
        run_of[frame] = run

    evidence: list[Callable[[Frame], Hashable]] = [
        attrgetter("temporal_position", "echo", "component"),
        attrgetter("acquisition", "echo", "component"),
        lambda frame: (frame.moment[1], frame.echo, frame.component),
        run_of.__getitem__,
    ]
    for key in evidence:
        volumes = group_by(frames, key).values()
        repeats = any(len({place_of[frame] for frame in volume}) < len(volume) for volume in volumes)
        if len(volumes) == max(map(len, places)) and not repeats:
            return volumes
    rank_of = {frame: rank for place in places for rank, frame in enumerate(place)}
    return group_by(frames, rank_of.__getitem__).values()
