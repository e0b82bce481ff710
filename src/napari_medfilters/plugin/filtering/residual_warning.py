"""The look at the removed part that follows every denoiser's Apply."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.tiles import grid_positions
from ...core.measure.residual_edges import FOLLOWS_EDGES, edge_ratio
from ...core.noise.volume_noise import evenly_spaced
from ..layers.snapshot import LayerSnapshot

REMOVED_EDGES = "Caution: the removed part follows the edges."

_OTHER_SLICES = 3
_TILE, _MOST_TILES = 128, 24  # So that the look costs as little on an X-ray as on a CT slice.


def removed_edges(
    source: LayerSnapshot, result: LayerSnapshot, index: tuple[Any, ...], mask: NDArray | None
) -> bool:
    """On the slice at `index`, and on a few others unless they would have to be computed."""
    if source.is_phase:  # Its wraps are edges that no filter should be judged by.
        return False
    places = [index] if is_lazy(result.data) else [index, *_other_slices(source.shape, index)]
    region = np.broadcast_to(True if mask is None else mask, source.shape)
    planes = [(source.plane_of(at), result.plane_of(at), region[at]) for at in places]
    before, after, inside = np.moveaxis(_some_tiles(planes), 1, 0)
    return edge_ratio(before, after, inside > 0) >= FOLLOWS_EDGES


def _other_slices(shape: tuple[int, ...], index: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    shares = (np.arange(_OTHER_SLICES) + 1) / (_OTHER_SLICES + 1)
    places = [
        tuple(
            at if isinstance(at, slice) else int(share * side) for at, side in zip(index, shape, strict=True)
        )
        for share in shares
    ]
    return [place for place in places if place != index]


def _some_tiles(planes: list[tuple[NDArray, NDArray, NDArray]]) -> NDArray:
    """(tile, before or after or region, row, column), of those that the region touches, or else of any."""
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
