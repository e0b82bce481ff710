"""Save a slice as it is shown: an 8-bit picture with the window, colours and orientation of the screen."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from ...formats.writing import write
from ...scan.model import plain_scan
from ..viewer.screen_view import ShownSlice


def write_as_shown(path: str, shown: ShownSlice) -> list[Path]:
    colours, size = shown.colours(), np.array(shown.pixel_size)
    if not np.isclose(
        size[0], size[1], rtol=0.01
    ):  # Programs that show pictures take their pixels for square.
        colours = ndimage.zoom(colours, (*size / size.min(), 1), order=0, mode="nearest", grid_mode=True)
    is_colour = bool(np.ptp(colours, axis=-1).any())
    picture = colours if is_colour else colours[..., 0]
    spacing = (float(size.min()),) * 2 if shown.image.is_in_mm(shown.index) else None
    return write(path, picture, plain_scan(picture, is_colour, spacing))
