"""Convert data to the few types that kernels are compiled for, and results back to the caller's type."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from .compile import kernel
from .tiles import map_bands, read_only


@cache
def kernel_dtype(dtype: np.dtype) -> np.dtype:
    """The nearest type that Numba accepts."""
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(f"{dtype.kind}{dtype.itemsize}")


def has_few_levels(dtype: np.dtype) -> bool:
    return dtype.kind != "f" and dtype.itemsize <= 2


def float_dtype(dtype: np.dtype) -> np.dtype:
    """The smallest float that holds every value of `dtype`."""
    return np.promote_types(kernel_dtype(dtype), np.float32)


@cache
def _limits(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind == "b":
        return 0.0, 1.0
    if dtype.kind == "f":
        top = float(np.finfo(dtype if dtype.itemsize <= 8 else np.float64).max)
        return -top, top
    info = np.iinfo(dtype)
    highest = float(info.max)
    if dtype.itemsize == 8:  # The largest 64-bit integers round up as floats, and would wrap.
        highest = float(np.nextafter(highest, 0.0))
    return float(info.min), highest


def convert(values: NDArray, dtype: np.dtype) -> NDArray:
    """Cast with rounding and clipping. It takes any type, where the faster `store` does not."""
    if values.dtype == dtype or np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    values = values.astype(np.float64, copy=False)
    if dtype.kind != "f":
        values = np.rint(values)
    low, high = _limits(dtype)
    return np.clip(values, low, high).astype(dtype)


def store(values: NDArray, out: NDArray) -> None:
    """Round and clip floats into a contiguous array of the same size."""
    is_integer = out.dtype.kind != "f"
    low, high = _limits(out.dtype)
    _store(values.reshape(-1), out.reshape(-1), is_integer, low, high)


def store_volume(values: NDArray, out: NDArray) -> None:
    """`store`, on all threads."""

    def store_band(z: int, start: int, stop: int) -> None:
        store(values[z, start:stop], out[z, start:stop])

    map_bands(store_band, out.shape, cost=0.2)


def all_finite(volume: NDArray) -> bool:
    source = read_only(volume)

    def is_band_finite(z: int, start: int, stop: int) -> bool:
        return _all_finite(source[z, start:stop].reshape(-1))

    return all(map_bands(is_band_finite, source.shape, cost=0.06))


@kernel
def _store(values: NDArray, out: NDArray, is_integer: bool, low: float, high: float) -> None:
    for index in range(len(out)):
        value = np.float64(values[index])
        out[index] = np.minimum(np.maximum(np.rint(value) if is_integer else value, low), high)


@kernel
def _all_finite(values: NDArray) -> bool:
    bad = np.int32(0)
    for index in range(len(values)):  # No early exit, so that it vectorises.
        bad = np.int32(bad | np.int32(values[index] - values[index] != 0))
    return bad == 0
