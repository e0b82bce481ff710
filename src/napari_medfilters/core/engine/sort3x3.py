"""The 3x3 windows of a row, each sorted."""

import numpy as np
from numpy.typing import NDArray

from .compile import finite_kernel, inlined

# The distance between the nine rows, in one flat array. As a constant, it shows LLVM that none overlap.
PITCH = 544
WIDEST = 512


@inlined
def at(row: int, x: int) -> np.uint64:
    """A flat index. Unsigned, because a test for negative ones would turn vector loads into gathers."""
    return np.uint64(row * PITCH + x)


@inlined
def _sorted_three(a: float, b: float, c: float) -> tuple[float, float, float]:
    a, b = min(a, b), max(a, b)
    b, c = min(b, c), max(b, c)
    return min(a, b), max(a, b), c


@finite_kernel
def sort_windows(up: NDArray, row: NDArray, down: NDArray, count: int, ordered: NDArray) -> None:
    """Sort `count` windows, at most `WIDEST`, into the nine rows of `ordered`, by 25 exchanges each."""
    for x in range(count):
        a, b, c = _sorted_three(up[x], up[x + 1], up[x + 2])
        d, e, f = _sorted_three(row[x], row[x + 1], row[x + 2])
        g, h, i = _sorted_three(down[x], down[x + 1], down[x + 2])
        a, d, g = _sorted_three(a, d, g)
        b, e, h = _sorted_three(b, e, h)
        c, f, i = _sorted_three(c, f, i)
        b, d = min(b, d), max(b, d)
        f, h = min(f, h), max(f, h)
        c, e, g = _sorted_three(c, e, g)
        c, d = min(c, d), max(c, d)
        f, g = min(f, g), max(f, g)
        for rank, value in enumerate((a, b, c, d, e, f, g, h, i)):
            ordered[at(rank, x)] = value
