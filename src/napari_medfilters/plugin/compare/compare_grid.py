"""Show a comparison's layers in a grid, and restore the previous view afterwards."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import napari
from napari.layers import Image, Layer

from ..layers.snapshot import LayerSnapshot
from ..viewer.grid_view import Outlines, lay_out, same_field_of_view
from ..viewer.napari_internals import arrange_grid
from .comparison import Comparison

_OUTLINE_COLOURS = "yellow", "cyan"  # Of the region and the background.


class CompareGrid:
    def __init__(self, viewer: napari.Viewer, add: Callable[[LayerSnapshot], Image]) -> None:
        self._viewer, self._add = viewer, add
        self.made: dict[str, Image] = {}
        self._names: dict[str, str] = {}
        self.linked: list[Image] = []  # They share one window. Empty outside the grid.
        self._visibility: dict[Layer, bool] = {}
        self._tiles: list[Image] = []
        self._layers: dict[int, Image] = {}  # By the identity of the comparison's images.
        self._shape = viewer.canvas.grid.shape
        self._comparison: Comparison | None = None
        self.outlines = Outlines(viewer)

    def enter(
        self,
        comparison: Comparison,
        existing: Sequence[Image | None],
        reference: Image | None,
        drawn: Sequence[Layer],
    ) -> None:
        """Show the grid. `existing` has each entry's layer or None, and `drawn` layers overlay the input."""
        self.leave()
        viewer, entries = self._viewer, comparison.entries
        source = entries[0].image
        images = [
            layer
            if layer is not None and layer in viewer.layers
            else self._show(source, replace(entry.image, name=entry.title))
            for entry, layer in zip(entries, existing, strict=True)
        ]
        below = [self._show(source, entry.removed) if entry.removed else None for entry in entries]
        shown = [*(entry.image for entry in entries), *(entry.removed for entry in entries)]
        self._layers = {
            id(image): layer for image, layer in zip(shown, images + below, strict=True) if layer is not None
        }
        self.linked = [layer for layer, entry in zip(images, entries, strict=True) if entry.same_units]
        over = {layer: images[0] for layer in drawn if layer in viewer.layers}
        if reference is not None and reference in viewer.layers and reference not in images:
            self.linked.append(reference)
            if any(layer is not None for layer in below):
                below[0] = reference  # The input removed nothing, so that place is free.
            else:
                images, below = [reference, *images], [None, *below]
        tiles = [*images, *(layer for layer in below if layer is not None)]
        self._visibility = {
            layer: layer.visible and layer not in self.made.values() for layer in viewer.layers
        }
        for layer in viewer.layers:
            layer.visible = layer in tiles or layer in over
            layer.mode = "pan_zoom"  # Or a drag would draw in a region that has been scored.
        for layer in self.linked[1:]:
            layer.contrast_limits = self.linked[0].contrast_limits
        if len(self.linked) > 1:
            viewer.layers.link_layers(self.linked, ["contrast_limits"])
        self._tiles, self._comparison, self._shape = tiles, comparison, viewer.canvas.grid.shape
        lay_out(viewer, images, below, over)
        self.draw_outlines()

    def _show(self, source: LayerSnapshot, image: LayerSnapshot) -> Image:
        """Return a layer for `image`, reusing that of an earlier comparison unless the user renamed it."""
        key = repr((source.name, image.name, image.data.shape, image.placement))
        layer = self.made.get(key)
        if layer is not None and layer in self._viewer.layers and layer.name == self._names[key]:
            image.show_in(layer)
        else:
            layer = self.made[key] = self._add(image)
        self._names[key] = layer.name
        return layer

    def as_shown(self, image: LayerSnapshot) -> LayerSnapshot:
        """Return one of the comparison's images with the window and colours that its layer has now."""
        if (layer := self._layers.get(id(image))) is None or layer not in self._viewer.layers:
            return image
        now = LayerSnapshot.of(layer)
        return replace(image, limits=now.limits, display=now.display)

    def draw_outlines(self) -> None:
        """Outline the regions as they were when scored."""
        self.outlines.clear()
        if self._comparison is not None and self._viewer.dims.ndisplay == 2:
            source = self._comparison.entries[0].image
            masks = zip(self._comparison.masks, _OUTLINE_COLOURS, strict=True)
            if self._viewer.dims.ndim >= len(source.shape):
                self.outlines.draw(source, [(mask, colour) for mask, colour in masks if mask is not None])

    def leave(self) -> None:
        if self._comparison is None:
            return
        viewer, linked, self.linked, self._comparison = self._viewer, self.linked, [], None
        self.outlines.clear()
        viewer.layers.unlink_layers(linked, ["contrast_limits"])
        with same_field_of_view(viewer):
            viewer.canvas.grid.enabled = False
            arrange_grid(viewer, None)
            viewer.canvas.grid.shape = self._shape
        for layer in self._tiles:
            layer.name_overlay.visible, layer.name_overlay.position = False, "top_left"
        for layer, was_visible in self._visibility.items():
            layer.visible = was_visible
        self._tiles, self._visibility = [], {}
