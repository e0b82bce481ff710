"""The length of a drawn line, and the values along it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import ndimage

from ..layers.snapshot import LayerSnapshot
from ..layers.units import is_length
from .findings_text import escape_label

_MOST_SAMPLES = 10_000
_LONGEST_LABEL = 28


class LineProfile:
    """The values along a line or path, whose corners are given in the image's pixels. NaN outside it."""

    def __init__(self, image: LayerSnapshot, corners: NDArray, title: str) -> None:
        self.title, self.units = title, image.units
        moving = np.flatnonzero(np.ptp(corners, axis=0) > 0) if np.ptp(corners, axis=0).any() else [-1]
        spacing = np.array(image.spacing)
        self.length_unit = "mm" if all(is_length(image.axis_units[axis]) for axis in moving) else "px"
        if self.length_unit == "px":
            spacing /= min(*spacing[-2:], *spacing[moving])
        reached = np.r_[0, np.linalg.norm(np.diff(corners, axis=0) * spacing, axis=1).cumsum()]
        self.length = float(reached[-1])
        count = min(round(self.length / spacing[moving].min()), _MOST_SAMPLES) + 1
        self.distances = np.linspace(0, self.length, count)
        points = np.array([np.interp(self.distances, reached, each) for each in corners.T])
        still = [axis for axis in range(len(points)) if axis not in moving]
        points[still] = np.rint(points[still])  # A line lies in a slice or row, and never between two.
        self.values = _interpolated(image, points)


def _interpolated(image: LayerSnapshot, points: NDArray) -> NDArray:
    last = np.subtract(image.shape, 1)
    start, stop = (np.clip(end, 0, last).astype(int) for end in (points.min(1), np.ceil(points.max(1))))
    around = image.plane_of(tuple(map(slice, start, stop + 1))).astype(float)
    values = ndimage.map_coordinates(around, points - start[:, None], order=1, mode="nearest")
    return np.where(((points >= -0.5) & (points <= last[:, None] + 0.5)).all(axis=0), values, np.nan)


def plot_profiles(axes: Axes, profiles: Sequence[LineProfile]) -> None:
    for each in profiles:
        axes.plot(each.distances, each.values, linewidth=0.9, label=escape_label(each.title[:_LONGEST_LABEL]))
    units = {each.units for each in profiles}
    ylabel = len(units) == 1 and units.pop()
    xlabel = "Distance (mm)" if profiles[0].length_unit == "mm" else "Distance (pixels)"
    axes.set(xlabel=xlabel, ylabel=escape_label(ylabel or "Value"))
