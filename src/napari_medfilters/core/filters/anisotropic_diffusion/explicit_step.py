"""One explicit step of diffusion, and the sums that the stopping rules need."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import inlined, summing_kernel
from ...engine.simd import exp2_negative
from ...engine.tiles import map_bands, read_only
from ...engine.value_ranges import decibels


class StepConstants(NamedTuple):
    """What the kernels need, in the type that they compute in."""

    scales: NDArray  # Along z, y and x: 1 / (K * spacing), for the conductance.
    weights: NDArray  # Likewise time_step / spacing², for the flux.
    rational: bool
    zero: float  # The lowest value, from which the RSNR's signal counts.
    unit: float  # Brings values near 1, so that a row's squares can be summed in that type.

    @classmethod
    def of(
        cls, kappa: float, time_step: float, spacing: tuple[float, ...], rational: bool,
        limits: tuple[float, float], real: Any,
    ) -> "StepConstants":  # fmt: skip
        steps, largest, (low, high) = np.array((1, *spacing)[-3:]), float(np.finfo(real).max), limits
        kappa *= 1 if rational else math.sqrt(math.log(2))  # `exp2_negative` has base 2.
        scales, weights = 1 / np.maximum(kappa * steps, 2 / largest), time_step / steps**2
        unit = min(1 / (high - low), largest)
        return cls(scales.astype(real), weights.astype(real), rational, real(low), real(unit))


def take_step(
    constants: StepConstants, old: NDArray, guide: NDArray, new: NDArray, valid: NDArray | None,
    pilot: dict[int, NDArray],
) -> tuple[float, float]:  # fmt: skip
    """Fill `new`. Returns the step's RSNR, and the squared distance to `pilot`'s planes on a 0..1 scale."""
    source, edges = read_only(old), read_only(guide)

    def step_band(z: int, start: int, stop: int) -> tuple[float, float, float]:
        inside, result = valid_rows(valid, z)[start:stop], new[z, start:stop]
        _diffuse_rows(
            source, edges, new, z, start, stop, constants, np.zeros((3, old.shape[2] + 1), old.dtype)
        )
        signal, change = _sum_squares(result, source[z, start:stop], inside, constants)
        distance = _sum_squares(result, pilot[z][start:stop], inside, constants)[1] if z in pilot else 0
        return signal, change, distance

    signal, change, distance = np.sum(map_bands(step_band, old.shape, cost=1), axis=0)
    return decibels(signal, change), distance


def valid_rows(valid: NDArray | None, z: int) -> NDArray:
    """A plane of `valid` as `row_squares` takes it: with no rows, if all pixels count."""
    return read_only(np.empty((0, 0), bool) if valid is None else valid[z])


@inlined
def flux(difference: Any, slope: Any, rational: bool) -> Any:
    """The difference times the conductance, for a `slope` of the guide in units of K."""
    square = slope * slope
    return difference / (type(slope)(1) + square) if rational else difference * exp2_negative(square)


@inlined
def _row_flux(
    a: NDArray, b: NDArray, guide_a: NDArray, guide_b: NDArray, scale: float, rational: bool, out: NDArray
) -> None:
    """What flows from row b to row a."""
    for x in range(len(out)):
        out[x] = flux(b[x] - a[x], (guide_b[x] - guide_a[x]) * scale, rational)


@summing_kernel
def _diffuse_rows(
    old: NDArray, guide: NDArray, new: NDArray, z: int, start: int, stop: int, constants: StepConstants,
    fluxes: NDArray,
) -> None:  # fmt: skip
    """One step, row by row so that fluxes stay in the L1 cache. Each in-plane flux serves two pixels."""
    depth, height, width = old.shape
    above, below, sideways = fluxes[0, :width], fluxes[1, :width], fluxes[2]
    scales, weights, rational = constants.scales, constants.weights, constants.rational
    along_z, along_y, along_x = weights[0], weights[1], weights[2]
    for y in range(max(start - 1, 0), stop):
        row, guide_row, result = old[z, y], guide[z, y], new[z, y]
        above, below = below, above
        next_y = min(y + 1, height - 1)  # The last row meets itself: no flux crosses the border.
        _row_flux(row, old[z, next_y], guide_row, guide[z, next_y], scales[1], rational, below)
        if y < start:
            continue
        _row_flux(row, row[1:], guide_row, guide_row[1:], scales[2], rational, sideways[1:width])
        for x in range(width):
            result[x] = row[x] + (along_y * (below[x] - above[x]) + along_x * (sideways[x + 1] - sideways[x]))
        for other in (z - 1, z + 1):
            if 0 <= other < depth:
                _row_flux(row, old[other, y], guide_row, guide[other, y], scales[0], rational, above)
                for x in range(width):
                    result[x] += along_z * above[x]


@inlined
def row_squares(a: NDArray, b: NDArray, valid: NDArray, y: int, zero: float, unit: float) -> tuple[Any, Any]:
    """The sums of squares of (a - zero) and (a - b), times `unit`, over the valid pixels of row `y`."""
    heights = differences = nothing = a.dtype.type(0)
    everywhere = len(valid) == 0
    for x in range(len(b)):
        factor = unit if everywhere or valid[y, x] else nothing
        height, difference = (a[x] - zero) * factor, (a[x] - a.dtype.type(b[x])) * factor
        heights += height * height
        differences += difference * difference
    return heights, differences


@summing_kernel
def _sum_squares(a: NDArray, b: NDArray, valid: NDArray, constants: StepConstants) -> tuple[float, float]:
    heights = differences = 0.0
    for y in range(len(a)):
        row_heights, row_differences = row_squares(a[y], b[y], valid, y, constants.zero, constants.unit)
        heights, differences = heights + row_heights, differences + row_differences
    return heights, differences
