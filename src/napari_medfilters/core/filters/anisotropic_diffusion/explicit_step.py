"""Explicit steps of diffusion, and the sums that the stopping rules need."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import inlined, summing_kernel
from ...engine.simd import exp2_negative
from ...engine.tiles import map_bands, read_only
from ...engine.value_ranges import decibels


def coefficients(
    kappa: float, time_step: float, spacing: tuple[float, ...], rational: bool, real: type[np.floating]
) -> tuple[NDArray, NDArray]:
    """Along z, y and x: 1 / (K * spacing) for the conductance, and time_step / spacing² for the flux."""
    steps = np.array((1, *spacing)[-3:])
    kappa *= 1 if rational else math.sqrt(math.log(2))  # `exp2_negative` has base 2.
    scales = 1 / np.maximum(kappa * steps, 2 / float(np.finfo(real).max))
    return scales.astype(real), (time_step / steps**2).astype(real)


@dataclass(frozen=True)
class Stepper:
    kappa: float
    time_step: float
    spacing: tuple[float, ...]
    rational: bool
    low: float
    high: float

    def advance(
        self,
        old: NDArray,
        guide: NDArray,
        new: NDArray,
        count: int,
        valid: NDArray | None,
        pilot: dict[int, NDArray],
    ) -> tuple[list[float], float]:
        """Fill `new`. Returns each step's RSNR, and the squared distance to `pilot`'s planes on a 0..1 scale.

        More than one step at once is for a slice that is its own guide.
        """
        real = old.dtype.type
        largest = float(np.finfo(real).max)
        scales, weights = coefficients(self.kappa, self.time_step, self.spacing, self.rational, real)
        measure = real(self.low), real(min(1 / (self.high - self.low), largest))
        constants = scales, weights, self.rational, *measure

        def advance_band(z: int, start: int, stop: int) -> list[float]:
            # Each step needs one more row on either side from the step before.
            top, bottom = (max(0, start - count), stop + count) if count > 1 else (0, None)
            source, edges = (read_only(array[:, top:bottom]) for array in (old, guide))
            inside = read_only(np.empty((0, 0), bool) if valid is None else valid[z, start:stop])
            between = np.empty((2 if count > 1 else 0, *source.shape), real)
            fluxes = np.empty((3, old.shape[2] + 1), real)
            sums, band = np.empty((count, 2)), (z, start - top, stop - top)
            _advance(source, edges, new[:, top:bottom], *band, inside, constants, between, fluxes, sums)
            if z not in pilot:
                return [*sums.flat, 0]
            return [*sums.flat, _sum_squares(new[z, start:stop], pilot[z][start:stop], inside, *measure)[1]]

        bands = map_bands(advance_band, old.shape, count, fewest_rows=max(16, 10 * count))
        *sums, distance = np.sum(bands, axis=0)
        return list(map(decibels, sums[::2], sums[1::2])), distance


@summing_kernel
def _advance(
    old: NDArray,
    guide: NDArray,
    new: NDArray,
    z: int,
    start: int,
    stop: int,
    valid: NDArray,
    constants: tuple,
    between: NDArray,
    fluxes: NDArray,
    sums: NDArray,
) -> None:
    scales, weights, rational, zero, scale = constants
    for step in range(len(sums)):
        left = len(sums) - 1 - step
        target = between[step % 2] if left else new
        first, last = max(0, start - left), min(old.shape[1], stop + left)
        _diffuse_rows(old, guide, target, z, first, last, scales, weights, rational, fluxes)
        sums[step, 0], sums[step, 1] = _sum_squares(
            target[z, start:stop], old[z, start:stop], valid, zero, scale
        )
        old = guide = target


@inlined
def _flux(
    a: NDArray, b: NDArray, guide_a: NDArray, guide_b: NDArray, scale: float, rational: bool, out: NDArray
) -> None:
    """What flows from row b to row a. `scale` is 1 / (K * spacing)."""
    one = out.dtype.type(1)
    if rational:
        for x in range(len(out)):
            slope = (guide_b[x] - guide_a[x]) * scale
            out[x] = (b[x] - a[x]) / (one + slope * slope)
    else:
        for x in range(len(out)):
            slope = (guide_b[x] - guide_a[x]) * scale
            out[x] = (b[x] - a[x]) * exp2_negative(slope * slope)


@inlined
def _diffuse_rows(
    old: NDArray,
    guide: NDArray,
    new: NDArray,
    z: int,
    start: int,
    stop: int,
    scales: NDArray,
    weights: NDArray,
    rational: bool,
    fluxes: NDArray,
) -> None:
    """One step, row by row so that fluxes stay in the L1 cache. Each in-plane flux serves two pixels."""
    depth, height, width = old.shape
    above, below, sideways = fluxes[0, :width], fluxes[1, :width], fluxes[2]
    below[:] = sideways[:] = 0
    along_z, along_y, along_x = weights[0], weights[1], weights[2]
    for y in range(max(start - 1, 0), stop):
        row, guide_row, result = old[z, y], guide[z, y], new[z, y]
        above, below = below, above
        next_y = min(y + 1, height - 1)  # The last row meets itself: no flux crosses the border.
        _flux(row, old[z, next_y], guide_row, guide[z, next_y], scales[1], rational, below)
        if y < start:
            continue
        _flux(row, row[1:], guide_row, guide_row[1:], scales[2], rational, sideways[1:width])
        for x in range(width):
            result[x] = row[x] + (along_y * (below[x] - above[x]) + along_x * (sideways[x + 1] - sideways[x]))
        for other in (z - 1, z + 1):
            if 0 <= other < depth:
                _flux(row, old[other, y], guide_row, guide[other, y], scales[0], rational, above)
                for x in range(width):
                    result[x] += along_z * above[x]


@summing_kernel
def _sum_squares(a: NDArray, b: NDArray, valid: NDArray, zero: float, scale: float) -> tuple[float, float]:
    """The sums of squares of (a - zero) and (a - b) over the valid pixels, or all if `valid` is empty.

    `scale` brings values near 1, so that each row can be summed in the arrays' own, faster type.
    """
    heights, differences, everywhere = 0.0, 0.0, len(valid) == 0
    for y in range(len(a)):
        row_heights = row_differences = a.dtype.type(0)
        for x in range(a.shape[1]):
            counts = everywhere or valid[y, x]
            factor = scale if counts else a.dtype.type(0)
            height, difference = (a[y, x] - zero) * factor, (a[y, x] - a.dtype.type(b[y, x])) * factor
            row_heights += height * height
            row_differences += difference * difference
        heights += row_heights
        differences += row_differences
    return heights, differences
