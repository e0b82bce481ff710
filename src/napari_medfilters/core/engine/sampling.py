"""Take a few slices or pixels that stand for a whole image."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .arrays import Image


def evenly_spaced(items: NDArray, most: int) -> NDArray:
    """The middle one of each of `most` equal parts, or all items if there are fewer."""
    return items[middles(len(items), min(len(items), most))]


def middles(length: int, count: int) -> NDArray:
    """The middle index of each of `count` equal parts. Indices repeat if there are more parts than that."""
    return (2 * np.arange(count) + 1) * length // (2 * count)


def sampled_places(shape: Sequence[int], most: int) -> list[tuple[int, ...]]:
    """Evenly spaced indices into axes of this shape, such as those before a plane."""
    numbers = evenly_spaced(np.arange(np.prod(shape, dtype=int)), most)
    return [tuple(map(int, np.unravel_index(number, shape))) for number in numbers]


def middle_plane(image: Image, rgb: bool = False, first_of: int = 0) -> NDArray:
    """The middle slice. Along the first `first_of` axes, index 0 is taken instead."""
    leading = image.shape[:-3] if rgb else image.shape[:-2]
    index = [length // 2 for length in leading]
    for axis in range(min(first_of, len(index))):
        index[axis] = 0
    return np.asarray(image[tuple(index)])
