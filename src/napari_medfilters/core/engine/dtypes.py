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
    # The largest 64-bit integers round up as floats, and would wrap.
    return float(info.min), float(info.max) if dtype.itemsize < 8 else float(np.nextafter(info.max, 0.0))


def convert(values: NDArray, dtype: np.dtype) -> NDArray:
    """Cast with rounding and clipping. It takes any type, where the faster `store` does not."""
    if values.dtype == dtype or np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    values = values.astype(np.float64, copy=False)
    return np.clip(values if dtype.kind == "f" else np.rint(values), *_limits(dtype)).astype(dtype)


def store(values: NDArray, out: NDArray) -> None:
    """Round and clip floats into a contiguous array of the same size."""
    _store(values.reshape(-1), out.reshape(-1), out.dtype.kind != "f", *_limits(out.dtype))


def store_volume(values: NDArray, out: NDArray) -> None:
    """`store`, on all threads."""
    map_bands(lambda z, start, stop: store(values[z, start:stop], out[z, start:stop]), out.shape, cost=0.2)


def all_finite(volume: NDArray) -> bool:
    source = read_only(volume)
    return all(map_bands(lambda z, a, b: _all_finite(source[z, a:b].reshape(-1)), source.shape, cost=0.06))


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
