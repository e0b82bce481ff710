"""Window sizes and shapes."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ...engine.axes_and_masks import Axes
from ...engine.declare import OptionValues
from ...engine.layouts import Shape
from ...engine.options import is_sequence
from ...engine.sorting_networks import Offset

LARGEST_WINDOW = 255
LARGEST_3D_WINDOW = 31
FOOTPRINTS = ("square", "disk", "cross", "horizontal", "vertical")


def check_window(name: str, size: int, axes: Axes | None) -> int:
    """The radius of a window that is within the limit for its dimension."""
    is_3d = axes is not None and is_sequence(axes) and len(axes) == 3
    if is_3d and size > LARGEST_3D_WINDOW:
        raise ValueError(f"{name} must be at most {LARGEST_3D_WINDOW} in 3-D, got {size}")
    return size // 2


def check_size_option(options: OptionValues, _: Shape) -> None:
    check_window("size", options["size"], options["axes"])


@cache
def footprint_offsets(
    footprint: str, radii: Sequence[int], spacing: Sequence[float] = (1, 1, 1)
) -> tuple[Offset, ...]:
    """The footprint's pixels, counted from the corner of its box. A disk is round under `spacing`."""
    ranges = [np.arange(-radius, radius + 1) for radius in radii]
    z, y, x = np.meshgrid(*ranges, indexing="ij")
    # The half forgives spacings that differ by rounding, and adds no pixel when they are equal.
    disk = (z * spacing[0]) ** 2 + (y * spacing[1]) ** 2 + (x * spacing[2]) ** 2 <= max(radii) ** 2 + 0.5
    shapes = {
        "square": np.ones_like(disk),
        "disk": disk,
        "cross": np.count_nonzero([z, y, x], axis=0) <= 1,
        "horizontal": (z == 0) & (y == 0),
        "vertical": (z == 0) & (x == 0),
    }
    return tuple((z, y, x) for z, y, x in np.argwhere(shapes[footprint]).tolist())
