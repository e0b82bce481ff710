"""Products and solves of small float32 matrices, with their sums held in vector registers.

All matrices of one call have rows of the same length, a multiple of `LANES`, and are passed flat.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import helper, inlined, summing_kernel
from .vectors import LANES, fill, lanes_fit_a_register, load, load_one, store

BLOCK = 8  # The most rows of a product that are computed together.


@inlined
def _block_rows() -> int:
    """The rows computed together: eight, or four if narrower registers could not hold eight sums."""
    return BLOCK if lanes_fit_a_register() else BLOCK // 2


@inlined
def _multiply_block(
    left: NDArray, at: int, down: int, along: int, right: NDArray, column: int, terms: int, pitch: int,
    out: NDArray, to: int,
) -> None:  # fmt: skip
    """Rows of one vector each. `down` and `along` step through the left matrix's rows and terms."""
    a = b = c = d = e = f = g = h = fill(0)
    for term in range(terms):
        row, first = load(right, column + term * pitch), at + term * along
        a += load_one(left, first) * row
        b += load_one(left, first + down) * row
        c += load_one(left, first + 2 * down) * row
        d += load_one(left, first + 3 * down) * row
        if lanes_fit_a_register():
            e += load_one(left, first + 4 * down) * row
            f += load_one(left, first + 5 * down) * row
            g += load_one(left, first + 6 * down) * row
            h += load_one(left, first + 7 * down) * row
    for number, sums in enumerate((a, b, c, d)):
        store(out, to + number * pitch, sums)
    if lanes_fit_a_register():
        for number, sums in enumerate((e, f, g, h)):
            store(out, to + (4 + number) * pitch, sums)


@summing_kernel
def multiply(left: NDArray, right: NDArray, rows: int, size: int, pitch: int, out: NDArray) -> None:
    """`rows` by `size`, times `size` by `size`. Rows are rounded up to a whole block."""
    for row in range(0, rows, _block_rows()):
        for column in range(0, size, LANES):
            _multiply_block(
                left, row * pitch, pitch, 1, right, column, size, pitch, out, row * pitch + column
            )


@helper
def scatter_matrix(samples: NDArray, rows: int, size: int, pitch: int, out: NDArray) -> None:
    """The upper triangle of samples' transpose times samples."""
    for row in range(0, size, _block_rows()):
        for column in range(row - row % LANES, size, LANES):
            _multiply_block(samples, row, 1, pitch, samples, column, rows, pitch, out, row * pitch + column)


@inlined
def _eliminate(
    factors: NDArray, at: int, step: int, matrix: NDArray, first: int, count: int, pitch: int, to: int
) -> Any:
    """The vector at `to`, less a weighted sum of `count` others. Four sums hide the latency of adding."""
    a = load(matrix, to)
    b = c = d = fill(0)
    for term in range(0, count - 3, 4):
        factor, row = at + term * step, first + term * pitch
        a -= load_one(factors, factor) * load(matrix, row)
        b -= load_one(factors, factor + step) * load(matrix, row + pitch)
        c -= load_one(factors, factor + 2 * step) * load(matrix, row + 2 * pitch)
        d -= load_one(factors, factor + 3 * step) * load(matrix, row + 3 * pitch)
    for term in range(count - count % 4, count):
        b -= load_one(factors, at + term * step) * load(matrix, first + term * pitch)
    return (a + b) + (c + d)


@helper
def solve(matrix: NDArray, sides: NDArray, size: int, pitch: int, least: float, scales: NDArray) -> None:
    """Replace `sides` by matrix^-1 sides, by Cholesky's method, which overwrites the upper triangle.

    No pivot is taken for less than `least`, in case rounding has made the matrix indefinite.
    """
    for row in range(size):
        start, first = row * pitch, row - row % LANES
        for column in range(first, size, LANES):
            to = start + column
            store(matrix, to, _eliminate(matrix, row, pitch, matrix, column, row, pitch, to))
        scales[row] = scale = np.float32(1) / np.sqrt(np.maximum(matrix[start + row], least))
        for column in range(first, size, LANES):
            store(matrix, start + column, load(matrix, start + column) * scale)
    for row in range(size):
        for column in range(0, size, LANES):
            to = row * pitch + column
            store(sides, to, _eliminate(matrix, row, pitch, sides, column, row, pitch, to) * scales[row])
    for row in range(size - 1, -1, -1):
        for column in range(0, size, LANES):
            to = row * pitch + column
            rest = _eliminate(matrix, row * pitch + row + 1, 1, sides, to + pitch, size - 1 - row, pitch, to)
            store(sides, to, rest * scales[row])


def transformed(rows: NDArray, matrix: NDArray) -> NDArray:
    """`rows @ matrix`, for a square matrix. BLAS would wake threads that then spin beside ours."""
    count, size = rows.shape
    if count % BLOCK:
        rows = np.concatenate([rows, np.zeros((-count % BLOCK, size), np.float32)])
    out = np.empty(rows.shape, np.float32)
    multiply(rows.ravel(), matrix.ravel(), count, size, size, out.ravel())
    return out[:count]
