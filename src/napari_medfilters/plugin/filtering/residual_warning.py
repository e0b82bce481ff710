"""Warn after Apply if a denoiser's residual (input minus result) contains anatomical edges."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.sampling import evenly_spaced, sampled_places
from ...core.engine.tiles import grid_positions
from ...core.measure.residual_edges import FOLLOWS_EDGES, edge_ratio
from ..layers.snapshot import LayerSnapshot, SliceIndex

REMOVED_EDGES = "Caution: the removed part follows the edges."

_OTHER_SLICES = 3
# These cap the cost, so that an X-ray takes no longer than a CT slice.
_TILE_SIDE = 128
_MOST_TILES = 24


class _Tile(NamedTuple):
    before: NDArray
    after: NDArray
    inside: NDArray  # Of the region.


def removed_edges(
    source: LayerSnapshot, result: LayerSnapshot, index: SliceIndex, mask: NDArray | None
) -> bool:
    """Return whether the residual follows edges, on slice `index` and, unless lazy, a few others."""
    if source.scan.kind == "phase":  # Phase wraps would count as edges.
        return False
    places = [index]
    if not is_lazy(result.data):
        places += _other_slices(source.shape, index)
    region = np.broadcast_to(True if mask is None else mask, source.shape)

    tiles = []
    for at in places:
        tiles += _tiles_of(source.plane_of(at), result.plane_of(at), region[at])
    in_region = [tile for tile in tiles if tile.inside.any()]
    if in_region:
        tiles = in_region
    chosen = [tiles[at] for at in evenly_spaced(np.arange(len(tiles)), _MOST_TILES)]

    before = np.array([tile.before for tile in chosen], np.float32)
    after = np.array([tile.after for tile in chosen], np.float32)
    inside = np.array([tile.inside for tile in chosen], bool)
    return edge_ratio(before, after, inside) >= FOLLOWS_EDGES


def _other_slices(shape: tuple[int, ...], index: SliceIndex) -> list[SliceIndex]:
    across_slices = [axis for axis, at in enumerate(index) if not isinstance(at, slice)]
    lengths = [shape[axis] for axis in across_slices]
    places = []
    for numbers in sampled_places(lengths, _OTHER_SLICES):
        place = list(index)
        for axis, number in zip(across_slices, numbers, strict=True):
            place[axis] = number
        places.append(tuple(place))
    return [place for place in places if place != index]


def _tiles_of(before: NDArray, after: NDArray, inside: NDArray) -> list[_Tile]:
    rows, columns = before.shape
    height = min(rows, _TILE_SIDE)
    width = min(columns, _TILE_SIDE)
    tiles = []
    for top in grid_positions(rows, height, height):
        for left in grid_positions(columns, width, width):
            box = np.s_[top : top + height, left : left + width]
            tiles.append(_Tile(before[box], after[box], inside[box]))
    return tiles
