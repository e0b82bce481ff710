"""Faster forms of NumPy's `quantile`, `median` and `interp`, for finite values.

The noise model takes dozens of quantiles for each slice, most of few values. Sorting is vectorised, and
NumPy's partitioning at several places is not.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .compile import finite_kernel
from .monitor import share
from .tiles import map_bands

_ENTRIES = 1024


def quantiles(values: NDArray, *shares: float) -> list[Any]:
    ordered = np.sort(values, axis=None)
    found = []
    for fraction in shares:
        rank = fraction * (len(ordered) - 1)
        low = ordered[math.floor(rank)]
        high = ordered[math.ceil(rank)]
        found.append(low + (high - low) * (rank % 1))
    return found


def quantile(values: NDArray, fraction: float) -> Any:
    return quantiles(values, fraction)[0]


def median(values: NDArray) -> Any:
    return quantile(values, 0.5)


def apply_curve(volume: NDArray, xs: NDArray, ys: NDArray) -> NDArray:
    """`np.interp` for a float32 volume, by way of an even table, which needs no search."""
    table = np.interp(np.linspace(xs[0], xs[-1], _ENTRIES + 1), xs, ys).astype(np.float32)
    start = np.float32(xs[0])
    density = np.float32(_ENTRIES / max(xs[-1] - xs[0], 1e-20))
    out = np.empty_like(volume)

    def look_up_band(z: int, top: int, bottom: int) -> None:
        _look_up(volume[z, top:bottom].reshape(-1), table, start, density, out[z, top:bottom].reshape(-1))

    with share(0):
        map_bands(look_up_band, volume.shape, cost=1)
    return out


@finite_kernel
def _look_up(values: NDArray, table: NDArray, start: float, density: float, out: NDArray) -> None:
    for index in range(len(out)):
        position = np.maximum((values[index] - start) * density, np.float32(0))
        position = np.minimum(position, np.float32(_ENTRIES))
        entry = np.uint32(np.minimum(position, np.float32(_ENTRIES - 1)))
        below = table[entry]
        out[index] = below + (position - np.float32(entry)) * (table[entry + np.uint32(1)] - below)
