"""What contrast tools leave alone: a CT's padding, and the noiseless background of a masked scan."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.padding import blank_areas, padding_limit

_CORNER = 3  # Pixels.
_MOST_ROWS = 128  # How many rows are sampled for noise.
_MOST_TIES = 0.8  # If more pixels lie exactly on a line with their neighbours, there is no noise.


class Background(NamedTuple):
    padding: float = -np.inf  # Values up to here.
    value: float | None = None

    def counts(self, values: NDArray) -> NDArray:
        """Which of these values count, because they are not the background's."""
        counted = values > np.float64(self.padding)
        if self.value is not None:
            counted &= values != np.float64(self.value)
        return counted

    def pixels(self, image: NDArray, low: float, high: float) -> NDArray | None:
        """The background pixels of a volume whose subject spans `low` to `high`. None if it has none."""
        if self == Background():
            return None
        found = ~self.counts(image)
        if self.value is not None and low < self.value < high:  # The subject may have that value too.
            found &= np.array([blank_areas(plane, self.padding) for plane in image])
        return found


def background_of(whole: NDArray) -> Background:
    """Find the background in the whole slice or volume, because a region may not reach its corners."""
    limit = padding_limit(whole)
    if limit is not None:
        return Background(padding=limit)
    return Background(value=_noiseless_value(whole))


def _noiseless_value(image: NDArray) -> float | None:
    """One value that fills at least half of the corners, around a subject that has noise."""
    if min(image.shape[-2:]) < 4 * _CORNER:
        return None
    ends = slice(_CORNER), slice(-_CORNER, None)
    corners = np.array([image[..., rows, columns] for rows in ends for columns in ends])
    corners = corners.reshape(-1, _CORNER**2)
    is_flat = (corners == corners[:, :1]).all(axis=1)
    flat = corners[is_flat, 0]
    if 2 * len(flat) < len(corners):
        return None
    values, counts = np.unique(flat, return_counts=True)
    value = values[counts.argmax()]
    if 2 * counts.max() < len(corners) or not np.isfinite(value):
        return None
    rows = image.reshape(-1, image.shape[-1])
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    return float(value) if _is_around_noise(rows, value) else None


def _is_around_noise(rows: NDArray, value: float) -> bool:
    is_subject = (rows != value) & np.isfinite(rows)
    inside = is_subject[:, :-2] & is_subject[:, 1:-1] & is_subject[:, 2:]
    left = rows[:, :-2][inside].astype(np.float64)
    middle = rows[:, 1:-1][inside].astype(np.float64)
    right = rows[:, 2:][inside].astype(np.float64)
    on_a_line = middle - left == right - middle
    return bool(np.count_nonzero(on_a_line) < _MOST_TIES * len(middle))
