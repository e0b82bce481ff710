"""What the canvas shows of an image: which slice, which part of it, which way up, and in which colours."""

from dataclasses import dataclass

import napari
import numpy as np
from napari.utils.colormaps import ensure_colormap
from numpy.typing import NDArray

from ...scan.orientation import View
from ...scan.pictures import grey_levels
from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes
from ..layers.units import conversion
from .anatomical_view import current_view

_LEVELS = 256


@dataclass(frozen=True)
class ShownSlice:
    """Taken on the main thread. `colours` reads the pixels, and may be called on any."""

    image: LayerSnapshot
    index: SliceIndex
    view: View

    @classmethod
    def whole(cls, image: LayerSnapshot, viewer: napari.Viewer) -> "ShownSlice":
        if viewer.dims.ndisplay == 3:
            raise ValueError("A picture shows one slice, so switch to the 2-D view.")
        return cls(image, image.shown_index(viewer), current_view(viewer))

    @classmethod
    def zoomed(cls, image: LayerSnapshot, viewer: napari.Viewer) -> "ShownSlice":
        """Only the pixels that are on the canvas, or in one cell of its grid."""
        whole = cls.whole(image, viewer)
        corners = _canvas_corners(image, viewer)
        index = list(whole.index)
        for axis in plane_axes(whole.index):
            ends = np.rint([corners[axis].min(), corners[axis].max() + 1])
            start, stop = np.clip(ends, 0, image.shape[axis]).astype(int).tolist()
            if start == stop:
                raise ValueError(f"{image.name} is out of view.")
            index[axis] = slice(start, stop)
        return cls(image, tuple(index), whole.view)

    @property
    def pixel_size(self) -> tuple[float, float]:
        """Down and across the screen."""
        first, second = self.image.pixel_size(self.index)
        if self.view.vertical > self.view.horizontal:
            return second, first
        return first, second

    def colour_of(self, values: NDArray) -> NDArray:
        """Return 8-bit red, green and blue for grey values, through the window, gamma and colour map."""
        colormap = ensure_colormap(self.image.display["colormap"])
        rgba = colormap.map(np.linspace(0, 1, _LEVELS))
        table = np.rint(rgba[:, :3] * (_LEVELS - 1)).astype(np.uint8)
        return table[self._levels(values)]

    def colours(self) -> NDArray:
        """The slice as on screen, in 8-bit red, green and blue."""
        plane = self.view.applied_to(np.asarray(self.image.data[self.index]))
        if self.image.rgb:
            return self._levels(plane[..., :3])
        return self.colour_of(plane)

    def _levels(self, values: NDArray) -> NDArray:
        return grey_levels(values, self.image.limits, self.image.display["gamma"])


def _canvas_corners(image: LayerSnapshot, viewer: napari.Viewer) -> NDArray:
    """The four corners of the canvas or a grid cell, in the image's pixels, with a row for each axis."""
    camera = viewer.scene.camera
    half_size = np.divide(viewer.canvas.viewbox_size(viewer.layers), 2 * camera.zoom)
    offsets = half_size * [(-1, -1), (-1, 1), (1, -1), (1, 1)]
    in_world = np.tile([*viewer.dims.point, 1.0], (4, 1))  # Homogeneous.
    in_world[:, list(viewer.dims.displayed)] = camera.center[-2:] + offsets

    ndim = len(image.shape)
    to_world = conversion(image.axis_units, viewer.layers.units, ndim) @ image.to_world
    return np.linalg.solve(to_world, in_world[:, -(ndim + 1) :].T)
