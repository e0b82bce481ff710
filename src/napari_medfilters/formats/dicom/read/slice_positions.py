"""Group frames into stations (sets of parallel, aligned slices), and number the slice positions of each."""

import math

from ..grouping import cluster, group_by
from ..headers import Vector
from .frame_headers import DicomFrame
from .volumes import contrast_of, file_order

# For direction cosines and for pixel spacing in mm, which scanners round afresh for each slice.
SHAPE_TOLERANCE = 1e-3
# How far a slice may lie sideways from the last: a share of its width, and what a tilt of 63 degrees adds.
SIDEWAYS_SHARE = 0.1
STEEPEST_SLANT = 2.0
WIDEST_GAP_MM = 20.0
# Prospective motion correction moves and rotates each mosaic a little.
MOTION_MM = 25.0
MOTION_COSINE = 0.2


def find_stations(frames: list[DicomFrame]) -> list[list[DicomFrame]]:
    """Split frames that differ in orientation or pixel size, or lie side by side."""
    if frames[0].mosaic:
        return cluster(sorted(frames, key=file_order), _is_same_slab)
    by_directions = group_by(frames, _directions)
    return [
        station
        for alike in cluster(by_directions, _is_near)
        for station in _split_sideways([frame for directions in alike for frame in by_directions[directions]])
    ]


def _directions(frame: DicomFrame) -> Vector:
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
    plane = frames[0].plane
    if not (plane.orientation and plane.pixel_spacing and all(frame.plane.position for frame in frames)):
        return [frames]
    width = min(count * step for count, step in zip(frames[0].shape, plane.pixel_spacing, strict=False))

    def excess(pile: list[DicomFrame], frame: DicomFrame) -> float:
        last, new = pile[-1].plane, frame.plane
        gap = (new.depth or 0.0) - (last.depth or 0.0)
        sideways = math.sqrt(max(0.0, math.dist(last.position or (), new.position or ()) ** 2 - gap**2))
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


def number_positions(frames: list[DicomFrame]) -> dict[DicomFrame, int]:
    """The index of each frame's slice position along the normal, for the frames of one station."""
    if frames[0].mosaic:
        return dict.fromkeys(frames, 0)
    if frames[0].plane.depth is None:
        return _guessed_positions(frames)
    place_of, place, start = {}, -1, -math.inf
    for frame in sorted(frames, key=_depth):
        if _depth(frame) - start > frame.plane.tolerance:
            place, start = place + 1, _depth(frame)
        place_of[frame] = place
    return place_of


def _guessed_positions(frames: list[DicomFrame]) -> dict[DicomFrame, int]:
    moments = {frame.coordinates.temporal_position for frame in frames}
    if frames[0].instance.is_temporal or frames[0].is_mosaic or len(moments) == len(frames):
        return dict.fromkeys(frames, 0)
    frames = sorted(frames, key=file_order)
    volumes = group_by(frames, lambda frame: (frame.coordinates.temporal_position, contrast_of(frame)))
    if len(set(map(len, volumes.values()))) > 1:
        return {frame: place for place, frame in enumerate(frames)}
    return {frame: place for volume in volumes.values() for place, frame in enumerate(volume)}
