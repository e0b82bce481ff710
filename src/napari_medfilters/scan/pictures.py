"""Turn a slice into an 8-bit picture, for thumbnails, reports and figures."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.engine.sampling import middles
from .orientation import plane_of, view_of

WHITE = 255


def grey_levels(values: NDArray, window: tuple[float, float], gamma: float = 1) -> NDArray:
    """The window's low end becomes black, as NaN does, and its high end white."""
    shares = np.nan_to_num(np.interp(values, window, (0, 1))) ** gamma
    return np.rint(WHITE * shares).astype(np.uint8)


def thumbnail(
    plane: NDArray, pixel_size: Sequence[float], directions: Sequence[NDArray], side: int
) -> NDArray:
    """The plane with square pixels and this longer side. Pixels are picked, since averaging would hide noise.

    It is turned to radiological convention if `directions` tell where its two axes point in the patient.
    """
    extents = np.multiply(plane.shape[:2], pixel_size)
    sides = np.rint(side * extents / extents.max())
    height, width = np.maximum(1, sides).astype(int)
    rows = middles(plane.shape[0], height)
    columns = middles(plane.shape[1], width)
    small = plane[rows][:, columns]
    if len(directions) < 2:
        return small
    unit_vectors = {axis: step / np.linalg.norm(step) for axis, step in enumerate(directions)}
    anatomical_plane = plane_of((0, 1), unit_vectors)
    if anatomical_plane is None:
        return small
    view = view_of(anatomical_plane, unit_vectors)
    assert view is not None  # `plane_of` names only a plane that has one.
    return view.applied_to(small)
