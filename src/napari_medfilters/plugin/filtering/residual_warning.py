"""Warn after Apply if a denoiser's residual (input minus result) contains anatomical edges."""

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.sampling import evenly_spaced, sampled_places
from ...core.engine.tiles import grid_positions
from ...core.measure.residual_edges import FOLLOWS_EDGES, edge_ratio
from ..layers.snapshot import LayerSnapshot, SliceIndex

REMOVED_EDGES = "Caution: the removed part follows the edges."

_OTHER_SLICES = 3
_TILE, _MOST_TILES = 128, 24  # Caps the cost, so that an X-ray takes no longer than a CT slice.


def removed_edges(
    source: LayerSnapshot, result: LayerSnapshot, index: SliceIndex, mask: NDArray | None
) -> bool:
    """Return whether the residual follows edges, on slice `index` and, unless lazy, a few others."""
    if source.scan.kind == "phase":  # Phase wraps would count as edges.
        return False
    places = [index] if is_lazy(result.data) else [index, *_other_slices(source.shape, index)]
    region = np.broadcast_to(True if mask is None else mask, source.shape)
    planes = [(source.plane_of(at), result.plane_of(at), region[at]) for at in places]
    before, after, inside = np.moveaxis(_some_tiles(planes), 1, 0)
    return edge_ratio(before, after, inside > 0) >= FOLLOWS_EDGES


def _other_slices(shape: tuple[int, ...], index: SliceIndex) -> list[SliceIndex]:
    looped = [axis for axis, at in enumerate(index) if not isinstance(at, slice)]
    places = []
    for numbers in sampled_places([shape[axis] for axis in looped], _OTHER_SLICES):
        moved = dict(zip(looped, numbers, strict=True))
        places.append(tuple(moved.get(axis, at) for axis, at in enumerate(index)))
    return [place for place in places if place != index]


def _some_tiles(planes: list[tuple[NDArray, NDArray, NDArray]]) -> NDArray:
    """Return an array (tile, before/after/region, row, column), from tiles in the region if any are."""
    rows, columns = planes[0][0].shape
    height, width = min(rows, _TILE), min(columns, _TILE)
    tiles = [
        [part[y : y + height, x : x + width] for part in plane]
        for plane in planes
        for y in grid_positions(rows, height, height)
        for x in grid_positions(columns, width, width)
    ]
    tiles = [tile for tile in tiles if tile[2].any()] or tiles
    return np.array([tiles[at] for at in evenly_spaced(np.arange(len(tiles)), _MOST_TILES)], np.float32)
