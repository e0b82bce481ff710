"""The values inside each drawn shape, and along each drawn line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.engine.monitor import checkpoint
from ..layers.regions import Region, outline_pixels
from ..layers.snapshot import LayerSnapshot
from ..parts.line_profile import LineProfile
from ..parts.score_table import ScoreRow

_STATISTICS = "Mean", "SD", "Min", "Max"


class MeasuredImage(NamedTuple):
    image: LayerSnapshot
    point: Sequence[int]  # The displayed voxel, which gives the axes that a shape lacks.
    shown_axes: Sequence[int]


class Measurements(NamedTuple):
    shapes: list[ScoreRow]
    lines: list[ScoreRow]
    profiles: list[LineProfile]  # Of the last line, on each image.


def measure(region: Region, images: Sequence[MeasuredImage]) -> Measurements:
    """Return a row for each shape and image, and one for each line, whose length is on the first image."""
    units = {each.image.units for each in images}
    shared = f" ({min(units)})" if len(units) == 1 and any(units) else ""
    found = Measurements([], [], [])
    for number, outline in enumerate(region.outlines, 1):
        for each in images:
            checkpoint()
            statistics, size = _measure(region.in_pixels(outline, each.image), each)
            row = {"Shape": number, "Layer": each.image.name}
            row |= {name + shared: value for name, value in zip(_STATISTICS, statistics, strict=True)}
            found.shapes.append(row | size | ({"Unit": each.image.units} if len(units) > 1 else {}))
    for number, line in enumerate(region.lines if images else (), 1):
        checkpoint()
        found.profiles[:] = [
            LineProfile(each.image, _corners(region, line, each), each.image.name)
            for each in (images if number == len(region.lines) else images[:1])
        ]
        first, corners = found.profiles[0], _corners(region, line, images[0])
        row = {"Line": number, f"Length ({first.length_unit})": first.length}
        found.lines.append(row | {"Slice": _slice_of_line(corners, images[0])})
    return found


def _corners(region: Region, line: NDArray, measured: MeasuredImage) -> NDArray:
    corners = region.in_pixels(line, measured.image)
    leading = measured.point[: len(measured.point) - corners.shape[1]]
    return np.column_stack([np.tile(leading, (len(corners), 1)), corners])


def _slice_name(image: LayerSnapshot, places: dict[int, int]) -> str | None:
    """Such as "z 12", numbered as by napari's sliders. An axis without a name gives just the number."""
    labels = image.placement["axis_labels"]
    names = (f"{labels[axis]} {at}" if labels[axis][:1].isalpha() else str(at) for axis, at in places.items())
    return ", ".join(names) or None


def _slice_of_line(corners: NDArray, measured: MeasuredImage) -> str | None:
    """A line along one axis lies in two planes. The displayed one is then named."""
    ndim, extents = corners.shape[1], np.ptp(corners, axis=0)
    by_span = sorted(range(ndim), key=lambda axis: (extents[axis] > 0, axis - ndim in measured.shown_axes))
    return _slice_name(measured.image, {axis: round(corners[0, axis]) for axis in sorted(by_span[:-2])})


def _measure(points: NDArray, measured: MeasuredImage) -> tuple[Sequence[float | None], ScoreRow]:
    """Return an outline's statistics, and its area and slice."""
    image, statistics = measured.image, list[float | None]([None] * len(_STATISTICS))
    before = len(image.shape) - points.shape[1]
    if (covered := outline_pixels(points, image.shape[before:])) is None:
        return statistics, {}
    index, inside = (*measured.point[:before], *covered[0]), covered[1]
    values = image.plane_of(index)[inside].astype(np.float64)
    if (values := values[np.isfinite(values)]).size:
        statistics = list(map(float, (values.mean(), values.std(), values.min(), values.max())))
    count, (down, across) = int(inside.sum()), image.pixel_size(index)
    area: ScoreRow = {"Area (mm²)": count * down * across} if image.is_in_mm(index) else {"Area (px)": count}
    places = {axis: at for axis, at in enumerate(index) if not isinstance(at, slice)}
    return statistics, area | ({"Slice": _slice_name(image, places)} if places else {})
