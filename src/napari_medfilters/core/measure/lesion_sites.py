"""Where lesions are planted: in plain tissue, and far enough apart not to act on each other."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .tissue import (
    RAYLEIGH_QUARTILE,
    PixelSize,
    filled,
    fitting_windows,
    scanned,
    slope,
    smoothed,
    without_air,
)

_SUBPIXELS = 8
_NARROWEST_WINDOW = 4  # Pixels from a window's middle to its side.
_LEAST_GAP = 20  # Pixels between two lesions, which is more than our filters' patches and windows span.
_EDGE_SLOPE = 4.5  # Times the deviation of the noise's slope, which passes that once in 25,000 pixels.
_PLAINEST_PERCENTS = 10, 30, 100  # Of the tissue, flattest first. The least that has room is used.
_ROOM = 12  # The lesions that must fit for that.
_MOST_TRIED = 20_000


@dataclass(frozen=True, eq=False)
class LesionShape:
    """A disk or a sphere, in the window that an observer looks at: three diameters wide."""

    covers: NDArray  # The share of each voxel that is inside, in an odd number of slices.
    extent: tuple[int, int]  # The rows and columns that it touches; both odd.

    @classmethod
    def of(cls, diameter: float, size: PixelSize, slice_distance: float | None = None) -> "LesionShape":
        """A sphere if there is a `slice_distance`."""
        height = diameter / size[0]  # In pixels.
        width = diameter / size[1]
        y = _subpixel_places(max(_NARROWEST_WINDOW, math.ceil(1.5 * height))) / height
        x = _subpixel_places(max(_NARROWEST_WINDOW, math.ceil(1.5 * width))) / width
        radii = np.hypot(y[:, None], x)
        sections = [radii <= 0.5] if slice_distance is None else _sphere(radii, diameter / slice_distance)
        by_pixel = len(y) // _SUBPIXELS, _SUBPIXELS, len(x) // _SUBPIXELS, _SUBPIXELS
        covers = np.array([section.reshape(by_pixel).mean(axis=(1, 3)) for section in sections])
        rows = int(covers.any(axis=(0, 2)).sum())
        columns = int(covers.any(axis=(0, 1)).sum())
        return cls(covers, extent=(rows, columns))

    @property
    def window_shape(self) -> tuple[int, ...]:
        return self.covers.shape[1:]

    @property
    def reach(self) -> int:
        """The slices that it touches on each side of its middle one."""
        return len(self.covers) // 2

    @property
    def pitch(self) -> list[int]:
        """The rows or columns that two of them must be apart."""
        return [
            max(side, extent + _LEAST_GAP)
            for side, extent in zip(self.window_shape, self.extent, strict=True)
        ]

    def window(self, y: int, x: int) -> tuple[slice, slice]:
        return _around(y, x, self.window_shape[0] // 2, self.window_shape[1] // 2)


def slices_reached(depth: float) -> int:
    """The slices that a sphere `depth` slices wide touches, on each side of its middle one."""
    return math.ceil(depth / 2 - 0.5)


def _subpixel_places(reach: int) -> NDArray:
    """The middles of the subpixels along a window that reaches so many pixels to each side of 0."""
    return (np.arange((2 * reach + 1) * _SUBPIXELS) + 0.5) / _SUBPIXELS - reach - 0.5


def _sphere(radii: NDArray, depth: float) -> Iterator[NDArray]:
    """The share of each slice's thickness that is inside, at `radii` from the axis, given in diameters."""
    half_chord = depth * np.sqrt(np.maximum(0.25 - radii**2, 0))
    reach = slices_reached(depth)
    for z in range(-reach, reach + 1):
        yield np.clip(half_chord, z - 0.5, z + 0.5) - np.clip(-half_chord, z - 0.5, z + 0.5)


class PlantingArea:
    """One slice, as a place for lesions. Without a `region`, that is its tissue."""

    def __init__(self, plane: NDArray, known: NDArray, region: NDArray | None) -> None:
        """`known` is where all the slices that a lesion would touch are finite."""
        self._known = known
        smooth = smoothed(filled(plane.astype(np.float32), self._known))
        self._slope = slope(smooth)
        self._places: dict[object, NDArray] = {}
        if region is None:
            self.tissue = without_air(smooth, scanned(plane))
        else:
            self.tissue = region & known

    def places(self, shape: LesionShape) -> NDArray:
        """Where such a lesion can have its centre."""
        size = shape.window_shape, shape.extent
        if size not in self._places:
            self._places[size] = self._suitable(shape)
        return self._places[size]

    def rounds(self, shape: LesionShape, rng: np.random.Generator) -> Iterator[NDArray]:
        """Centres for one run after another. No place is used twice, so each has noise of its own."""
        free = self.places(shape).copy()
        while free.any():
            centres = _scattered(free, shape.pitch, rng)
            for y, x in centres:
                free[_around(y, x, shape.extent[0] + 2, shape.extent[1] + 2)] = False
            yield centres

    def _suitable(self, shape: LesionShape) -> NDArray:
        """Centres in tissue and away from edges, where an observer's score would measure the anatomy."""
        fits = _centred(self._known, shape.window_shape) & _centred(self.tissue, shape.extent)
        if not fits.any():
            return fits
        steepest = ndimage.maximum_filter(self._slope, shape.window_shape)
        noise = np.percentile(self._slope[fits], 25) / RAYLEIGH_QUARTILE
        for limit in np.percentile(steepest[fits], _PLAINEST_PERCENTS):
            plain = fits & (steepest <= max(_EDGE_SLOPE * noise, limit))
            if len(_scattered(plain, shape.pitch, np.random.default_rng(0))) >= _ROOM:
                break
        return plain


def _around(y: int, x: int, rows: int, columns: int) -> tuple[slice, slice]:
    return slice(max(0, y - rows), y + rows + 1), slice(max(0, x - columns), x + columns + 1)


def _centred(region: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Where a window of this odd shape has its middle, if it lies wholly in the region."""
    height, width = shape
    if height > region.shape[0] or width > region.shape[1]:
        return np.zeros_like(region)
    margins = (height // 2, height // 2), (width // 2, width // 2)
    return np.pad(fitting_windows(region, (height, width)), margins)


def _scattered(free: NDArray, apart: list[int], rng: np.random.Generator) -> NDArray:
    """Pick centres `apart` from a random sample. Going row by row packs more, and still forms no grid."""
    places = np.flatnonzero(free)
    count = min(_MOST_TRIED, math.ceil(len(places) / 20))
    tried = np.sort(rng.choice(places, count, replace=False))
    open_places = free.copy()
    centres = []
    for place in tried.tolist():
        y, x = divmod(place, free.shape[1])
        if open_places[y, x]:
            centres.append((y, x))
            open_places[_around(y, x, apart[0] - 1, apart[1] - 1)] = False
    return np.array(centres)
