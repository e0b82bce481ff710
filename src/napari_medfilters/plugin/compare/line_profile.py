"""The length of a drawn line, and the values along it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import ndimage

from ..layers.snapshot import LayerSnapshot
from ..layers.units import is_length
from ..parts.findings_text import escape_label

_MOST_SAMPLES = 10_000
_LONGEST_LABEL = 28


class LineProfile:
    """The values along a line or path, whose corners are given in the image's pixels. NaN outside it."""

    def __init__(self, image: LayerSnapshot, corners: NDArray, title: str) -> None:
        self.title = title
        self.units = image.units
        moving_axes = np.flatnonzero(np.ptp(corners, axis=0) > 0).tolist()
        if not moving_axes:  # The line is a point.
            moving_axes = [-1]

        spacing = np.array(image.spacing)
        if all(is_length(image.axis_units[axis]) for axis in moving_axes):
            self.length_unit = "mm"
        else:
            self.length_unit = "px"
            spacing /= min(*spacing[-2:], *spacing[moving_axes])

        segment_lengths = np.linalg.norm(np.diff(corners, axis=0) * spacing, axis=1)
        corner_distances = np.concatenate([[0], segment_lengths.cumsum()])
        self.length = float(corner_distances[-1])
        length_in_pixels = round(self.length / spacing[moving_axes].min())
        sample_count = min(length_in_pixels, _MOST_SAMPLES) + 1
        self.distances = np.linspace(0, self.length, sample_count)

        points = np.array([np.interp(self.distances, corner_distances, along) for along in corners.T])
        for axis in range(len(points)):
            if axis not in moving_axes:  # A line lies in a slice or row, and never between two.
                points[axis] = np.rint(points[axis])
        self.values = _interpolated(image, points)


def _interpolated(image: LayerSnapshot, points: NDArray) -> NDArray:
    """Return the values at `points`, which has a row for each axis. Only the box around them is read."""
    last_pixel = np.subtract(image.shape, 1)
    first = np.clip(points.min(axis=1), 0, last_pixel).astype(int)
    last = np.clip(np.ceil(points.max(axis=1)), 0, last_pixel).astype(int)
    box = tuple(map(slice, first, last + 1))
    around = image.plane_of(box).astype(float)
    values = ndimage.map_coordinates(around, points - first[:, None], order=1, mode="nearest")
    is_within = (points >= -0.5) & (points <= last_pixel[:, None] + 0.5)
    return np.where(is_within.all(axis=0), values, np.nan)


def plot_profiles(axes: Axes, profiles: Sequence[LineProfile]) -> None:
    for profile in profiles:
        label = escape_label(profile.title[:_LONGEST_LABEL])
        axes.plot(profile.distances, profile.values, linewidth=0.9, label=label)
    first = profiles[0]
    xlabel = "Distance (mm)" if first.length_unit == "mm" else "Distance (pixels)"
    ylabel = "Value"
    if first.units and all(profile.units == first.units for profile in profiles):
        ylabel = first.units
    axes.set(xlabel=xlabel, ylabel=escape_label(ylabel))
