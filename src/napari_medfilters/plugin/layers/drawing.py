"""A layer to draw regions in, ready for the mouse."""

import napari
import numpy as np
from napari.layers import Image, Shapes

from .regions import LINES
from .snapshot import LayerSnapshot

_EDGES_ACROSS = 600  # An outline is this many times narrower than the image.
_REGION_KEY = "medfilters_region"


def add_region_layer(viewer: napari.Viewer, image: Image, name: str) -> Shapes:
    """Add a Shapes layer on the image's grid. Its shapes are unfilled, so that they hide nothing."""
    source = LayerSnapshot.of(image)
    layer = viewer.add_shapes(
        ndim=image.ndim,
        name=name,
        face_color="transparent",
        edge_color="yellow",
        edge_width=max(source.shape[-3:]) / _EDGES_ACROSS,
        opacity=1,
        metadata={_REGION_KEY: True},
        **source.placement,
    )
    layer.mode = "add_ellipse"
    return layer


def number_shapes(layer: Shapes) -> None:
    """Label shapes with their numbers in the Measure table. A user's own layer keeps its text."""
    if not layer.metadata.get(_REGION_KEY):
        return
    area_count = 0
    line_count = 0
    numbers = []
    for shape_type in layer.shape_type:
        if shape_type in LINES:
            line_count += 1
            numbers.append(f"Line {line_count}")
        else:
            area_count += 1
            numbers.append(str(area_count))
    shown = list(np.atleast_1d(layer.text.values))
    if numbers and numbers != shown:
        layer.text = {"string": numbers, "color": "yellow", "anchor": "upper_left", "size": 11}
