"""Perona-Malik on a slice, for a known number of steps: each row passes through many steps at once.

Each step then holds two rows. On a small image, merely allocating whole copies costs as much as the steps.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import summing_kernel
from ...engine.monitor import current_budget, share
from ...engine.threads import thread_count
from ...engine.tiles import map_bands, read_only, scratch_rows
from ...engine.value_ranges import decibels
from .explicit_step import StepConstants, flux, row_squares, valid_rows

_MOST_STEPS = 32  # Tuned: the rows of more would not stay in the cache.


def take_steps(
    constants: StepConstants, image: NDArray, count: int, valid: NDArray | None, out: NDArray
) -> list[float]:
    """Diffuse a volume of one plane into `out`. Returns the RSNR of every step, if a `Monitor` waits."""
    plane, curve = image[0], list[float]()
    while left := count - len(curve):
        steps = min(left, _MOST_STEPS)
        target = out[0] if steps == left else np.empty(plane.shape, constants.scales.dtype)
        with share(steps / left):
            curve += _stream_plane(constants, read_only(plane), steps, valid_rows(valid, 0), target)
        plane = target
    return curve


def _stream_plane(
    constants: StepConstants, plane: NDArray, steps: int, valid: NDArray, out: NDArray
) -> list[float]:
    # For each row, so that the bands make no difference. Only a `Monitor` would receive them.
    sums = np.empty((len(plane) if current_budget() else 0, steps, 2))

    def stream_band(_: int, start: int, stop: int) -> None:
        rows = scratch_rows(4 * steps + 3, plane.shape[1] + 1, constants.scales.dtype)
        _stream(plane, start, constants, valid, rows, sums, out.dtype.kind != "f", out[start:stop])

    # Bands overlap by the steps, so they are as few as the threads.
    rows = max(16, 6 * steps, len(plane) // thread_count())
    map_bands(stream_band, (1, *plane.shape), steps, fewest_rows=rows, any_size=True)
    return [decibels(*pair) for pair in sums.sum(axis=0).tolist()]


@summing_kernel
def _stream(
    source: NDArray, start: int, constants: StepConstants, valid: NDArray, rows: NDArray, sums: NDArray,
    is_integer: bool, out: NDArray,
) -> None:  # fmt: skip
    """Step s reads rows 4s and 4s + 1 in turn, and keeps its fluxes downwards in the next two."""
    (height, width), stop, steps, sideways = source.shape, start + len(out), sums.shape[1], rows[-1]
    scales, weights, rational, zero, unit = constants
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
                below[x], sideways[x + 1] = (
                    flux(down, down * scale_y, rational),
                    flux(across, across * scale_x, rational),
                )
            for x in range(width):
                result[x] = row[x] + (
                    along_y * (below[x] - above[x]) + along_x * (sideways[x + 1] - sideways[x])
                )
            if len(sums) and start <= y < stop:
                sums[y, step, 0], sums[y, step, 1] = row_squares(result, row[:width], valid, y, zero, unit)
            if step == steps - 1 and y >= start:
                target = out[y - start]
                for x in range(width):  # Diffusion makes no new extremes, so nothing needs clipping.
                    target[x] = np.rint(result[x]) if is_integer else result[x]
