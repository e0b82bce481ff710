"""What the canvas shows of an image: which slice, which part of it, which way up, and in which colours."""

from dataclasses import dataclass
from itertools import product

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
        shown, camera, ndim = cls.whole(image, viewer), viewer.scene.camera, len(image.shape)
        reach = np.divide(viewer.canvas.viewbox_size(viewer.layers), 2 * camera.zoom)
        corners = np.tile([*viewer.dims.point, 1.0], (4, 1))
        corners[:, list(viewer.dims.displayed)] = camera.center[-2:] + reach * list(
            product((-1, 1), repeat=2)
        )
        as_shown = conversion(image.axis_units, viewer.layers.units, ndim) @ image.to_world
        pixels = np.linalg.solve(as_shown, corners[:, -ndim - 1 :].T)
        index = list(shown.index)
        for axis in plane_axes(shown.index):
            ends = np.rint([pixels[axis].min(), pixels[axis].max() + 1])
            start, stop = np.clip(ends, 0, image.shape[axis]).astype(int).tolist()
            if start == stop:
                raise ValueError(f"{image.name} is out of view.")
            index[axis] = slice(start, stop)
        return cls(image, tuple(index), shown.view)

    @property
    def pixel_size(self) -> tuple[float, float]:
        """Down and across the screen."""
        first, second = self.image.pixel_size(self.index)
        return (second, first) if self.view.vertical > self.view.horizontal else (first, second)

    def colour_of(self, values: NDArray) -> NDArray:
        """Return 8-bit red, green and blue for grey values, through the window, gamma and colour map."""
        table = ensure_colormap(self.image.display["colormap"]).map(np.linspace(0, 1, _LEVELS))[:, :3]
        return np.rint(table * (_LEVELS - 1)).astype(np.uint8)[self._levels(values)]

    def colours(self) -> NDArray:
        """The slice as on screen, in 8-bit red, green and blue."""
        plane = self.view.applied_to(np.asarray(self.image.data[self.index]))
        return self._levels(plane[..., :3]) if self.image.rgb else self.colour_of(plane)

    def _levels(self, values: NDArray) -> NDArray:
        return grey_levels(values, self.image.limits, self.image.display["gamma"])
