"""Explicit steps of diffusion, one at a time or many at once, and the sums that the stopping rules need."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.axes_and_masks import along_zyx
from ...engine.compile import inlined, summing_kernel
from ...engine.monitor import current_budget, share
from ...engine.simd import exp2_negative
from ...engine.threads import thread_count
from ...engine.tiles import map_bands, read_only, scratch_rows
from ...engine.value_ranges import decibels

_MOST_STEPS = 32  # Tuned: the rows of more would not stay in the cache.


class StepConstants(NamedTuple):
    """What the kernels need, in the type that they compute in."""

    scales: NDArray  # Along z, y and x: 1 / (K * spacing), for the conductance.
    weights: NDArray  # Likewise time_step / spacing², for the flux.
    rational: bool
    zero: float  # The lowest value, from which the RSNR's signal counts.
    unit: float  # Brings values near 1, so that a row's squares can be summed in that type.

    @classmethod
    def of(
        cls,
        *,
        kappa: float,
        time_step: float,
        spacing: tuple[float, ...],
        rational: bool,
        value_range: tuple[float, float],
        dtype: np.dtype,
    ) -> "StepConstants":
        if not rational:
            kappa *= math.sqrt(math.log(2))  # `exp2_negative` has base 2.
        steps = np.array(along_zyx(spacing, 1))
        largest = float(np.finfo(dtype).max)
        scales = 1 / np.maximum(kappa * steps, 2 / largest)
        weights = time_step / steps**2
        low, high = value_range
        unit = min(1 / (high - low), largest)
        return cls(
            scales.astype(dtype), weights.astype(dtype), rational, zero=dtype.type(low), unit=dtype.type(unit)
        )


def take_step(
    constants: StepConstants,
    old: NDArray,
    guide: NDArray,
    new: NDArray,
    valid: NDArray | None,
    pilot: dict[int, NDArray],
) -> tuple[float, float]:
    """Fill `new`. Returns the step's RSNR, and the squared distance to `pilot`'s planes on a 0..1 scale."""
    old = read_only(old)
    guide = read_only(guide)

    def step_band(z: int, start: int, stop: int) -> tuple[float, float, float]:
        fluxes = np.zeros((3, old.shape[2] + 1), old.dtype)
        _diffuse_rows(old, guide, new, z, start, stop, constants, fluxes)
        result = new[z, start:stop]
        inside = _valid_rows(valid, z)[start:stop]
        signal, change = _sum_squares(result, old[z, start:stop], inside, constants)
        distance = 0.0
        if z in pilot:
            _, distance = _sum_squares(result, pilot[z][start:stop], inside, constants)
        return signal, change, distance

    signal, change, distance = np.sum(map_bands(step_band, old.shape, cost=1), axis=0)
    return decibels(signal, change), distance


def take_steps(
    constants: StepConstants, image: NDArray, count: int, valid: NDArray | None, out: NDArray
) -> list[float]:
    """Perona-Malik on a volume of one plane, into `out`. Returns each step's RSNR, if a `Monitor` waits.

    Each row passes through many steps at once, so that a step holds two rows. On a small image, merely
    allocating whole copies costs as much as the steps.
    """
    plane = image[0]
    curve = []
    for left in range(count, 0, -_MOST_STEPS):
        steps = min(left, _MOST_STEPS)
        target = out[0] if steps == left else np.empty(plane.shape, constants.scales.dtype)
        with share(steps / left):
            curve += _stream_plane(constants, read_only(plane), steps, _valid_rows(valid, 0), target)
        plane = target
    return curve


def _stream_plane(
    constants: StepConstants, plane: NDArray, steps: int, valid: NDArray, out: NDArray
) -> list[float]:
    height, width = plane.shape
    is_integer = out.dtype.kind != "f"
    # For each row, so that the bands make no difference. Only a `Monitor` would receive them.
    summed_rows = height if current_budget() else 0
    sums = np.empty((summed_rows, steps, 2))

    def stream_band(_: int, start: int, stop: int) -> None:
        rows = scratch_rows(4 * steps + 3, width + 1, constants.scales.dtype)
        _stream(plane, start, constants, valid, rows, sums, is_integer, out[start:stop])

    # Bands overlap by the steps, so they are as few as the threads.
    fewest_rows = max(16, 6 * steps, height // thread_count())
    map_bands(stream_band, (1, height, width), cost=steps, fewest_rows=fewest_rows, any_size=True)
    return [decibels(signal, change) for signal, change in sums.sum(axis=0).tolist()]


def _valid_rows(valid: NDArray | None, z: int) -> NDArray:
    """A plane of `valid` as `row_squares` takes it: with no rows, if all pixels count."""
    if valid is None:
        return read_only(np.empty((0, 0), bool))
    return read_only(valid[z])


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
