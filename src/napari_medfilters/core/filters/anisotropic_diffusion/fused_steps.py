"""Perona-Malik on a slice when nothing has to be measured: each row passes through all steps at once.

Each step then holds two rows. On a small image, merely allocating whole copies costs as much as the steps.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import summing_kernel
from ...engine.simd import exp2_negative
from ...engine.threads import thread_count
from ...engine.tiles import map_bands, read_only, scratch_rows

MOST_STEPS = 32  # The rows of more would not stay in the cache.


def stream(plane: NDArray, steps: int, scales: NDArray, weights: NDArray, out: NDArray) -> None:
    """Diffuse in float32, with the exponential conductance. `scales` and `weights` are along z, y and x."""
    source, width = read_only(plane), plane.shape[1]

    def stream_band(_: int, start: int, stop: int) -> None:
        rows = scratch_rows(4 * steps + 3, width + 1)
        _stream(source, start, steps, scales, weights, rows, out.dtype.kind != "f", out[start:stop])

    # Bands overlap by the steps, so they are as few as the threads. The result does not depend on them.
    rows = max(16, 6 * steps, len(plane) // thread_count())
    map_bands(stream_band, (1, *plane.shape), steps, fewest_rows=rows, any_size=True)


@summing_kernel
def _stream(
    source: NDArray, start: int, steps: int, scales: NDArray, weights: NDArray, rows: NDArray,
    is_integer: bool, out: NDArray,
) -> None:  # fmt: skip
    """Step s reads rows 4s and 4s + 1 in turn, and keeps its fluxes downwards in the next two."""
    (height, width), stop, sideways = source.shape, start + len(out), rows[-1]
    scale_y, scale_x, along_y, along_x = scales[1], scales[2], weights[1], weights[2]
    for newest in range(max(0, start - steps), stop + steps):
        if newest < height:
            loaded, pixels = rows[newest % 2], source[newest]
            for x in range(width):
                loaded[x] = pixels[x]
        for step in range(steps):
            y, first = newest - 1 - step, start - (steps - 1 - step)
            if not max(0, first - 1) <= y < height:
                continue
            # The last row and column meet themselves: no flux crosses the border.
            row, under = rows[4 * step + y % 2], rows[4 * step + min(y + 1, height - 1) % 2]
            below, above = rows[4 * step + 2 + y % 2], rows[4 * step + 3 - y % 2]
            row[width], result = row[width - 1], rows[4 * step + 4 + y % 2]
            for x in range(width):
                down, across = under[x] - row[x], row[x + 1] - row[x]
                slope_y, slope_x = down * scale_y, across * scale_x
                below[x], sideways[x + 1] = (
                    down * exp2_negative(slope_y * slope_y),
                    across * exp2_negative(slope_x * slope_x),
                )
            for x in range(width):
                result[x] = row[x] + (
                    along_y * (below[x] - above[x]) + along_x * (sideways[x + 1] - sideways[x])
                )
            if step == steps - 1 and y >= start:
                target = out[y - start]
                for x in range(width):  # Diffusion makes no new extremes, so nothing needs clipping.
                    target[x] = np.rint(result[x]) if is_integer else result[x]
