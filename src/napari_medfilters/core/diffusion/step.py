"""One explicit step of diffusion, and the sums that the stopping rules need."""

import numpy as np
from numpy.typing import NDArray

from ..engine.compile import kernel, summing_kernel
from ..engine.simd import decay


@summing_kernel
def _flux(
    a: NDArray, b: NDArray, guide_a: NDArray, guide_b: NDArray, axis: NDArray, rational: bool, out: NDArray
) -> None:
    """What flows from row b to row a. `axis` holds 1 / (K * spacing) and time step / spacing^2."""
    scale, weight, one = axis[0], axis[1], out.dtype.type(1)
    if rational:
        for x in range(len(out)):
            slope = (guide_b[x] - guide_a[x]) * scale
            out[x] = weight * (b[x] - a[x]) / (one + slope * slope)
    else:
        for x in range(len(out)):
            slope = (guide_b[x] - guide_a[x]) * scale
            out[x] = weight * (b[x] - a[x]) * decay(slope * slope)


@kernel
def diffuse_rows(
    old: NDArray, guide: NDArray, new: NDArray, z: int, start: int, stop: int, axes: NDArray, rational: bool
) -> None:
    """Row by row, so fluxes stay in the L1 cache; each in a plane is computed once and used twice."""
    depth, height, width = old.shape
    above, below = np.zeros(width, old.dtype), np.zeros(width, old.dtype)
    sideways = np.zeros(width + 1, old.dtype)
    for y in range(max(start - 1, 0), stop):
        row, guide_row, result = old[z, y], guide[z, y], new[z, y]
        above, below = below, above
        next_y = min(y + 1, height - 1)  # The last row meets itself: no flux crosses the border.
        _flux(row, old[z, next_y], guide_row, guide[z, next_y], axes[1], rational, below)
        if y < start:
            continue
        _flux(row, row[1:], guide_row, guide_row[1:], axes[2], rational, sideways[1:width])
        for x in range(width):
            result[x] = row[x] + ((below[x] - above[x]) + (sideways[x + 1] - sideways[x]))
        for other in (z - 1, z + 1):
            if 0 <= other < depth:
                _flux(row, old[other, y], guide_row, guide[other, y], axes[0], rational, above)
                for x in range(width):
                    result[x] += above[x]


@summing_kernel
def sum_squares(a: NDArray, b: NDArray, valid: NDArray, zero: float, scale: float) -> tuple[float, float]:
    """Of (a - zero) and (a - b) over the valid pixels, or all if `valid` is empty.

    `scale` brings values near 1, so that each row can be summed in the arrays' own, faster type.
    """
    heights = differences = 0.0
    for y in range(len(a)):
        row_heights = row_differences = a.dtype.type(0)
        for x in range(a.shape[1]):
            counts = len(valid) == 0 or valid[y, x]
            factor = scale if counts else a.dtype.type(0)
            height, difference = (a[y, x] - zero) * factor, (a[y, x] - a.dtype.type(b[y, x])) * factor
            row_heights += height * height
            row_differences += difference * difference
        heights += row_heights
        differences += row_differences
    return heights, differences
