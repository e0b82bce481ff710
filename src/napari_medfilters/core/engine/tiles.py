"""Cut a volume into bands of rows, so that kernels need no border logic and threads need no locks.

Every volume here is 3-D and C-contiguous; a slice is a volume of one plane. Bands depend on the shape
alone, never on the thread count, so neither do results.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .compile import helper, inlined, kernel
from .monitor import current_budget
from .threads import parallel_map

Band = tuple[int, int, int]  # Plane, first row, and the row after the last.
Radii = tuple[int, ...]  # Along z, y and x.
Result = TypeVar("Result")

_CACHE_BYTES = 384 * 1024  # A tile of this size is still in the L2 cache when the kernel reads it.
_SHORTEST_NS = 120_000  # Less work than this does not pay for waking a thread.
_LONGEST_NS = 20_000_000  # Cancelling is checked between bands.
_BANDS_TO_BALANCE = 16


@lru_cache(maxsize=256)
def _cut(shape: tuple[int, ...], cost: float, most_rows: int, fewest_rows: int) -> tuple[Band, ...]:
    """Where limits on a band's rows conflict, quick cancelling comes first, and then `fewest_rows`."""
    depth, height, width = shape
    row_ns = cost * width
    rows = max(depth * height / _BANDS_TO_BALANCE, _SHORTEST_NS / row_ns)
    rows = min(rows, most_rows)
    rows = max(rows, fewest_rows)
    rows = min(rows, _LONGEST_NS / row_ns)
    rows = max(rows, 1)
    count = max(1, round(height / rows))
    if depth == 1 and count in (3, 5, 7):  # An odd one out would leave a core idle for much of the time.
        count -= 1
    edges = [height * band // count for band in range(count + 1)]
    return tuple((z, edges[band], edges[band + 1]) for z in range(depth) for band in range(count))


def map_bands(
    task: Callable[[int, int, int], Result],
    shape: tuple[int, ...],
    cost: float,
    fewest_rows: int = 16,
    any_size: bool = False,
) -> list[Result]:
    """Call `task(z, start, stop)` over all rows. `cost` is roughly its nanoseconds per pixel.

    Bands fit the cache, unless the task sees to that itself and takes `any_size`.
    """
    most_rows = shape[1] if any_size else _CACHE_BYTES // (4 * shape[2])
    bands = _cut(shape, cost, most_rows, fewest_rows)
    if len(bands) == 1 and current_budget() is None:
        return [task(*bands[0])]
    return parallel_map(lambda band: task(*band), bands)


def map_tiles(
    task: Callable[[NDArray, NDArray], Result],
    source: NDArray,
    out: NDArray,
    radii: Radii,
    cost: float,
    dtype: DTypeLike | None = None,
) -> list[Result]:
    """Call `task(tile, rows)`: rows of `out`, and those of `source` with a reflected margin of `radii`."""
    kind = source.dtype if dtype is None else np.dtype(dtype)
    row_bytes = (2 * radii[0] + 1) * source.shape[2] * kind.itemsize
    bands = _cut(source.shape, cost, most_rows=_CACHE_BYTES // row_bytes, fewest_rows=8 * max(radii[1], 1))

    def filter_band(band: Band) -> Result:
        z, start, stop = band
        return task(load_tile(source, band, radii, kind), out[z, start:stop])

    return parallel_map(filter_band, bands)


def load_tile(source: NDArray, band: Band, radii: Radii, dtype: DTypeLike) -> NDArray:
    """A copy of the band with a reflected margin of `radii`."""
    z, start, stop = band
    tile = new_tile(stop - start, source.shape[2], radii, dtype)
    fill_tile(read_only(source), z, start, stop - start, radii, tile)
    return tile


def new_tile(rows: int, columns: int, radii: Radii, dtype: DTypeLike) -> NDArray:
    return np.empty((2 * radii[0] + 1, rows + 2 * radii[1], columns + 2 * radii[2]), dtype)


def grid_positions(length: int, size: int, step: int) -> NDArray:
    """Starts of windows of `size` that cover `length`."""
    return np.append(np.arange(0, length - size, step), length - size)


def scratch_rows(count: int, width: int, dtype: DTypeLike = np.float32) -> NDArray:
    """Zeroed rows of at least `width` that start on cache lines, so no vector straddles two."""
    lines = math.ceil(width / 16) | 1  # An odd number of lines, or rows would collide in the cache.
    stride = lines * 16
    buffer = np.zeros(count * stride + 16, dtype)
    bytes_to_next_line = -buffer.ctypes.data % 64
    start = bytes_to_next_line // buffer.itemsize
    return buffer[start : start + count * stride].reshape(count, stride)


def read_only(array: NDArray) -> NDArray:
    """A read-only view. Numba compiles separately for those, so passing only them halves the compiling."""
    view = array.view()
    view.setflags(write=False)
    return view


@inlined
def reflect(index: int, length: int) -> int:
    if 0 <= index < length:
        return index
    folded = index % (2 * length)
    return folded if folded < length else 2 * length - 1 - folded


@kernel
def fill_tile(source: NDArray, plane: int, start: int, rows: int, radii: Radii, tile: NDArray) -> None:
    depth, height, width = source.shape
    margin = radii[2]
    for z in range(tile.shape[0]):
        for y in range(rows + 2 * radii[1]):
            row = source[reflect(plane - radii[0] + z, depth), reflect(start - radii[1] + y, height)]
            # Indexing a slice from 0 lets LLVM drop the test for negative indices, and vectorise.
            inside = tile[z, y, margin:]
            for x in range(width):
                inside[x] = row[x]
            for x in range(margin):
                tile[z, y, x] = row[reflect(x - margin, width)]
                inside[width + x] = row[reflect(width + x, width)]


@helper
def fill_sides(source: NDArray, plane: int, start: int, rows: int, radii: Radii, tile: NDArray) -> None:
    """Copy only what the outermost columns need: three margins of the left side, then three of the right."""
    margin, last = radii[2], source.shape[2] - 1
    for z in range(tile.shape[0]):
        for y in range(rows + 2 * radii[1]):
            row, target = source[plane - radii[0] + z, start - radii[1] + y], tile[z, y]
            for x in range(margin):
                target[margin + x] = target[margin - 1 - x] = row[x]
                target[2 * margin + x] = row[margin + x]
                target[4 * margin - 1 - x] = row[last - margin - x]
                target[5 * margin - 1 - x] = target[5 * margin + x] = row[last - x]
