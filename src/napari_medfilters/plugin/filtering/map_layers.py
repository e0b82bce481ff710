"""Layers that show what a filter estimated at every pixel."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..layers.snapshot import LayerSnapshot

_SAMPLE = 1 << 16
_SLIDER_ROOM = 4


def map_layer(
    source: LayerSnapshot, values: NDArray, title: str, typical: float | None = None
) -> LayerSnapshot:
    """Return a map of a positive quantity, with its `typical` value in the middle of the colour scale."""
    if typical is None:
        sample = np.asarray(values).reshape(-1)[:: values.size // _SAMPLE | 1]
        typical = float(np.median(sample[sample > 0])) if (sample > 0).any() else 0.0
    top, name = 2 * typical or 1.0, f"{title} of {source.name}"
    layer = source.as_map(values.mean(axis=-1) if source.rgb else values, name, (0.0, top))
    return replace(layer, display={"rgb": False, "colormap": "viridis"}, slider=(0.0, _SLIDER_ROOM * top))
